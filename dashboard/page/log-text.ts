const MAX_CHARACTERS = 500_000;

/** Control sequences, and operating system commands up to their terminator. */
// oxlint-disable-next-line no-control-regex
const ESCAPES = /\u001b\[[0-?]*[ -/]*[@-~]|\u001b\][^\u0007\u001b\n]*(?:\u0007|\u001b\\)/g;

/** The end of a log, from the start of a line, so that an endless one cannot fill the page. */
export function bounded(log: string): string {
  if (log.length <= MAX_CHARACTERS) return log;
  const end = log.slice(-MAX_CHARACTERS);
  return end.slice(end.slice(0, -1).indexOf("\n") + 1);
}

/** Without what only a terminal understands. A line that redraws itself shows as it was last. */
export function readable(log: string): string {
  return log
    .replaceAll(ESCAPES, "")
    .split(/\r?\n/)
    .map((line) => line.split("\r").findLast(Boolean) ?? "")
    .join("\n");
}
