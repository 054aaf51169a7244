import { accessSync, appendFileSync, constants, statSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";
import { LOG_KEPT_BYTES } from "../runtime.ts";

export const SEGMENT_BYTES = LOG_KEPT_BYTES / 4;
export const SEGMENT_PREFIX = "out.";

/**
 * Stands between the agent and a task's process, and outlives the agent. It is a shell because that
 * starts in a millisecond. Its arguments are the unit's folder, the path of `split`, and the command.
 *
 * - Creating `pid` exclusively is the claim, so however many are started, one runs the command.
 * - It survives the TERM that its group gets, in order to write the command's code to `exit`.
 *   `split` inherits that from the start, or a quick command's closing TERM could kill it unread.
 * - Output goes through `split`, which starts a new file every few megabytes and loses nothing.
 */
export const SHIM = `set -C
echo $$ >"$1/pid" || exit 0
trap '' TERM INT HUP
{
  trap : TERM INT HUP
  (shift 2; exec "$@" 2>&1)
  echo $? 1<>"$1/exit"
  kill -TERM 0
} | exec "$2" -a 6 -b ${SEGMENT_BYTES} - "$1/${SEGMENT_PREFIX}"`;

/** Takes the disk block that the shim will write the exit code over, in case none is left by then. */
export function reserveExitFile(folder: string): void {
  const path = join(folder, "exit");
  if (!statSync(path, { throwIfNoEntry: false })?.size) appendFileSync(path, " ");
}

/** Where a shell would find a program, if it would. */
export function which(
  program: string,
  path: string | undefined,
  cwd: string = "/",
): string | undefined {
  const candidates = program.includes("/")
    ? [resolve(cwd, program)]
    : (path ?? "").split(delimiter).map((folder) => resolve(cwd, folder, program));
  return candidates.find((candidate) => {
    try {
      if (statSync(candidate, { throwIfNoEntry: false })?.isFile() !== true) return false;
      accessSync(candidate, constants.X_OK);
      return true;
    } catch (error) {
      if (error instanceof Error && "syscall" in error) return false;
      throw error;
    }
  });
}

/** A string command needs its shell, whatever PATH the task sets. */
export function withSystemShell(argv: readonly string[]): string[] {
  return argv.map((word, i) => (i === 0 && word === "sh" ? "/bin/sh" : word));
}

/** Quotes a word for `sh`. */
export function quoted(word: string): string {
  return `'${word.replaceAll("'", `'\\''`)}'`;
}
