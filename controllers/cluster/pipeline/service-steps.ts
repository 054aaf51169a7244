// A service step restarts for ever, so its Run has to decide when it is never going to come up.

import { keyOf } from "../../../api/objects/meta.ts";
import { type Cause, hasReason } from "../../../api/objects/reasons.ts";
import {
  displayNameOf,
  isDownloading,
  isReady,
  isService,
  phaseOf,
  type Task,
} from "../../../api/objects/task.ts";
import { edgesOf } from "../../../api/objects/task/gate.ts";

/** With the usual back-off, these take a quarter of a minute. */
const MAX_FAILED_ATTEMPTS = 6;
const MAX_NOT_READY_MS = 5 * 60_000;

/** Why a service step that a task still waits for has to be given up. */
export function serviceFailureAmong(unfinished: readonly Task[], now: number): Cause | undefined {
  const down = unfinished.filter((task) => isService(task) && !isReady(task));
  if (down.length === 0) return undefined;
  const awaited = new Set(
    unfinished
      .filter((task) => phaseOf(task) === "Pending")
      .flatMap(edgesOf)
      .flatMap(({ keys }) => keys),
  );
  for (const task of down.filter(({ metadata }) => awaited.has(keyOf(metadata)))) {
    const why = whyGivenUp(task, now);
    if (why !== undefined) {
      return { reason: "ServiceFailed", message: `service ${displayNameOf(task)} ${why}` };
    }
  }
  return undefined;
}

function whyGivenUp(task: Task, now: number): string | undefined {
  const { history = [], scheduledAt, message, conditions = [] } = task.status;
  if (phaseOf(task) === "Pending" || scheduledAt === undefined) return undefined;
  const ended = history.filter(({ finishedAt = "" }) => finishedAt >= scheduledAt);
  if (ended.length >= MAX_FAILED_ATTEMPTS && hasReason(task.status, "BackOff")) {
    return `keeps ending: ${ended.at(-1)?.message ?? "it exited with code 0"}`;
  }
  // A start-up probe sets its own bound, and counts as a failed attempt when that has passed.
  if (isDownloading(task) || hasReason(task.status, "Starting")) return undefined;
  const since = conditions.find(({ type }) => type === "Ready")?.lastTransitionTime ?? scheduledAt;
  const downMs = now - Date.parse(since) - (task.status.pullMs ?? 0);
  return downMs >= MAX_NOT_READY_MS
    ? `was not ready within 5 minutes: ${message ?? "it has not started"}`
    : undefined;
}
