import { offsetOfTail } from "../../system/bytes.ts";
import { messageOf } from "../../system/errors.ts";
import { ApiError } from "./status.ts";
import { linesOf, type Output, skipOutput, textOf, type TimedLog } from "./timed-log.ts";

/** Which lines are wanted. Times are in milliseconds since the epoch, and both ends count. */
export interface LogFilter {
  since?: number;
  until?: number;
  /** A regular expression in RE2's syntax. */
  grep?: string;
}

export type ApplyFilter = (log: TimedLog) => TimedLog;

/** A GET with `?namespace=` answers with the output of many tasks in time order, as a LogLine in JSON a line. */
export const LOGS_PATH = "/logs";

export type LogLine = { task: string; attempt: number } & (
  | { time: string; displayName: string; text: string }
  /** That attempt's output cannot be read, or not all of it. */
  | { error: string }
);

const MAX_PATTERN_LENGTH = 1000;

/** Throws BadRequest for a pattern that is not valid. */
export async function compileFilter({ since, until, grep }: LogFilter): Promise<ApplyFilter> {
  if ((since ?? until ?? grep) === undefined) return (log) => log;
  const matches = grep === undefined ? undefined : await matcherOf(grep);
  const isWanted = ({ time, data }: Output): boolean =>
    time >= (since ?? time) && time <= (until ?? time) && (matches?.(data) ?? true);
  return async function* (log) {
    for await (const lines of linesOf(log)) yield lines.filter(isWanted);
  };
}

async function matcherOf(pattern: string): Promise<(line: Buffer) => boolean> {
  if (pattern.length > MAX_PATTERN_LENGTH) {
    throw new ApiError("BadRequest", `a pattern has a limit of ${MAX_PATTERN_LENGTH} characters`);
  }
  if (!/[\\.+*?()|[\]{}^$]/.test(pattern)) {
    const needle = Buffer.from(pattern);
    return (line) => line.includes(needle);
  }
  const { RE2JS } = await import("re2js");
  try {
    const compiled = RE2JS.compile(pattern);
    return (line) => compiled.test(line.toString().replace(/\r?\n$/, ""));
  } catch (error) {
    throw new ApiError("BadRequest", `the pattern is not valid: ${messageOf(error)}`);
  }
}

/** How many bytes of output come before the last `count` lines, or none if all are wanted. */
export async function bytesBeforeTail(
  open: () => TimedLog,
  count: number | undefined,
): Promise<number> {
  return count === undefined ? 0 : offsetOfTail(textOf(open()), count);
}

export async function* tailOf(open: () => TimedLog, count: number | undefined): TimedLog {
  yield* skipOutput(open(), await bytesBeforeTail(open, count));
}
