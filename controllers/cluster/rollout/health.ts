import { hasReason, type Reason } from "../../../api/objects/reasons.ts";
import { hasFailedForGood, phaseOf, type Task } from "../../../api/objects/task.ts";
import { backoffOf } from "../../../api/objects/task/accessors.ts";
import { type EndedAttempt, HISTORY_LENGTH } from "../../../api/objects/task/status.ts";
import type { Revision } from "../../../api/objects/template.ts";
import { millis } from "../../../api/schema/units.ts";
import type { Blocked } from "./status.ts";

// What a revision's tasks show of whether it can work.

/** A crash loop is this many short attempts in a row, over at least this long. */
const CRASHES = 3;
const CRASHING_FOR_MS = 5000;
/** For this long after a revision was first rolled out, a crash loop is put down to it. */
const YOUNG_REVISION_MS = 5 * 60_000;

/** Ends for which the task is to blame, and not its node. */
const OWN_FAULTS: Reason[] = [
  "Completed",
  "DiskLimitExceeded",
  "Error",
  "ExecutableNotFound",
  "InitFailed",
  "InvalidVariable",
  "LivenessProbeFailed",
  "OOMKilled",
  "RunsAsRoot",
  "StartFailed",
  "StartupProbeFailed",
  "UnsafeSubPath",
];

/** Whether a task waits to restart, and has never yet stayed up. */
export function isCrashLooping({ spec, status }: Task): boolean {
  const { history = [] } = status;
  if (!hasReason(status, "BackOff") || history.length < CRASHES) return false;
  const timeOf = (time: string | undefined): number => Date.parse(time ?? "");
  const startOf = (each: EndedAttempt | undefined): number =>
    timeOf(each?.startedAt ?? each?.finishedAt);
  const isShortCrash = (each: EndedAttempt): boolean =>
    hasReason(each, ...OWN_FAULTS) &&
    timeOf(each.finishedAt) - startOf(each) < millis(backoffOf(spec).resetAfter);
  const lastedMs = timeOf(history.at(-1)?.finishedAt) - startOf(history[0]);
  return (
    history.every(isShortCrash) &&
    (lastedMs >= CRASHING_FOR_MS || history.length === HISTORY_LENGTH)
  );
}

/** The task whose crash loop shows that a revision has failed, if there is one. */
export function crashingTask(
  revision: Revision,
  tasks: readonly Task[],
  now: number,
): Task | undefined {
  const isYoung = now - Date.parse(revision.createdAt ?? "") < YOUNG_REVISION_MS;
  return revision.outcome !== "Succeeded" || isYoung ? tasks.find(isCrashLooping) : undefined;
}

export function describeCrashes({ metadata, status }: Task): string {
  return `task ${metadata.name} keeps ending: ${status.history?.at(-1)?.message ?? "it exited with code 0"}`;
}

/** Why new tasks cannot start, if that is certain. The old ones stay meanwhile. */
export function whyBlocked(
  tasksAndPreflights: readonly Task[],
  [endedEarly]: readonly Task[],
): Blocked | undefined {
  if (endedEarly !== undefined) {
    return {
      message: "its new task exited with code 0 instead of staying up, as the old one does",
      details: { task: endedEarly.metadata.name },
    };
  }
  const stuck = tasksAndPreflights.find(
    (task) => phaseOf(task) === "Skipped" || hasFailedForGood(task),
  );
  if (stuck === undefined) return undefined;
  const verb = stuck.spec.preflight || phaseOf(stuck) === "Skipped" ? "cannot start" : "has failed";
  return {
    message: `its new task ${verb}: ${stuck.status.message}`,
    details: { task: stuck.metadata.name },
  };
}
