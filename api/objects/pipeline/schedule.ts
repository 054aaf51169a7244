import { Cron } from "croner";
import { messageOf } from "../../../system/errors.ts";
import { type FieldError, problemIf } from "../../schema/field-error.ts";
import { parseDuration } from "../../schema/units.ts";

export const DEFAULT_TIME_ZONE = "UTC";

export interface Schedule {
  schedule?: string;
  timeZone?: string;
}

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

function intervalOf(schedule: string): number | undefined {
  return parseDuration(schedule.replace(/^@?every /, ""));
}

export function scheduleProblems({ schedule, timeZone }: Schedule): FieldError[] {
  if (schedule === undefined) {
    return problemIf(timeZone !== undefined, ["timeZone"], "has no meaning without a schedule");
  }
  try {
    offsetAt(0, timeZone ?? DEFAULT_TIME_ZONE);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    return [
      {
        path: ["timeZone"],
        message: `"${timeZone}" is not a time zone such as UTC or Europe/Berlin`,
      },
    ];
  }
  const interval = intervalOf(schedule);
  if (interval !== undefined) {
    return problemIf(interval < 1000, ["schedule"], "an interval must be at least 1s");
  }
  const wanted = "must be five cron fields, a name such as @daily, or an interval such as 15m";
  if (!/^(@[a-z]+|[^\s:]+(\s+[^\s:]+){4})$/.test(schedule.trim())) {
    return [{ path: ["schedule"], message: wanted }];
  }
  try {
    return problemIf(
      nextDue({ schedule }, 0) === undefined,
      ["schedule"],
      "names a date that never comes",
    );
  } catch (error) {
    return [{ path: ["schedule"], message: `${wanted} (${messageOf(error)})` }];
  }
}

/**
 * The first due time after `after`. Intervals count from the epoch. When the clocks change, a
 * fixed hour is due once: the first time if it repeats, and shifted by the gap if it is skipped.
 * A schedule for every hour follows real time.
 */
export function nextDue(
  { schedule = "", timeZone = DEFAULT_TIME_ZONE }: Schedule,
  after: number,
): number | undefined {
  const interval = intervalOf(schedule);
  if (interval !== undefined) return (Math.floor(after / interval) + 1) * interval;

  // The library matches wall-clock times, written as if they were UTC. Zones are handled here.
  const cron = new Cron(schedule.trim(), { utcOffset: 0, sloppyRanges: true });
  const everyHour = /^(@hourly|\S+\s+\*\s)/.test(schedule.trim());
  let wall = after + Math.min(offsetAt(after - DAY, timeZone), offsetAt(after + DAY, timeZone));
  let best: number | undefined;
  for (;;) {
    const next = cron.nextRun(new Date(wall))?.getTime();
    if (next === undefined) return best;
    wall = next;
    const offsets = [offsetAt(next - DAY, timeZone), offsetAt(next + DAY, timeZone)];
    if (best !== undefined && next - Math.max(...offsets) >= best) return best;
    const candidates = offsets.map((offset) => next - offset);
    const real = candidates.filter((instant) => instant + offsetAt(instant, timeZone) === next);
    for (const instant of everyHour ? real : [real[0] ?? Math.max(...candidates)]) {
      if (instant > after && instant < (best ?? Infinity)) best = instant;
    }
  }
}

/** The last due time in `(after, now]`, found without walking through every missed one. */
export function latestDue(schedule: Schedule, after: number, now: number): number | undefined {
  for (let window = 1000; ; window *= 8) {
    const from = Math.max(after, now - window);
    let latest: number | undefined;
    for (
      let due = nextDue(schedule, from);
      due !== undefined && due <= now;
      due = nextDue(schedule, due)
    ) {
      latest = due;
    }
    if (latest !== undefined || from === after) return latest;
  }
}

const formatters = new Map<string, Intl.DateTimeFormat>();

function offsetAt(instant: number, timeZone: string): number {
  if (timeZone === "UTC") return 0;
  const formatter =
    formatters.get(timeZone) ??
    new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" });
  formatters.set(timeZone, formatter);
  const [, sign, hours = 0, minutes = 0] =
    /GMT([-+])(\d+):(\d+)/.exec(formatter.format(instant)) ?? [];
  return (sign === "-" ? -1 : 1) * (Number(hours) * HOUR + Number(minutes) * 60_000);
}
