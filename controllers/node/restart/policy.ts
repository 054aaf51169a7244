import { backoffOf } from "../../../api/objects/task/accessors.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { millis } from "../../../api/schema/units.ts";
import { exponential } from "../../../system/clock.ts";
import type { AfterStartFailure, StartFailure, Termination } from "../state/assignment.ts";

/** A task that runs to completion gives up on its image after this many pulls. */
const MAX_PULLS = 3;

/** What follows an attempt's end. */
export type Next =
  | { kind: "finish"; phase: "Completed" | "Failed" | "Stopped" }
  | { kind: "restart"; afterMs: number; backoffCount: number };

export function afterTermination(
  spec: TaskSpec,
  termination: Termination,
  past: { retriesUsed: number; backoffCount: number },
): Next {
  if (termination.stopped) return { kind: "finish", phase: "Stopped" };
  if (!wantsRestart(spec, termination, past.retriesUsed)) {
    return { kind: "finish", phase: termination.succeeded ? "Completed" : "Failed" };
  }

  const { initial, max, resetAfter } = backoffOf(spec);
  const lastedMs =
    Date.parse(termination.finishedAt) -
    Date.parse(termination.startedAt ?? termination.finishedAt);
  const backoffCount = lastedMs >= millis(resetAfter) ? 1 : past.backoffCount + 1;
  return {
    kind: "restart",
    backoffCount,
    afterMs: backoffCount === 1 ? 0 : exponential(backoffCount - 1, millis(initial), millis(max)),
  };
}

function wantsRestart(
  { restartPolicy, retries }: TaskSpec,
  termination: Termination,
  retriesUsed: number,
): boolean {
  if (termination.final) return false;
  if (restartPolicy === "Always") return true;
  return (
    !termination.succeeded &&
    retriesUsed < (retries ?? (restartPolicy === "OnFailure" ? Infinity : 0))
  );
}

export function afterStartFailure(
  { restartPolicy }: TaskSpec,
  { retryClass, count }: Pick<StartFailure, "retryClass" | "count">,
  now: number,
): AfterStartFailure {
  const isService = restartPolicy === "Always";
  const retryIn = (ms: number): AfterStartFailure => ({
    kind: "retry",
    notBefore: new Date(now + ms).toISOString(),
  });
  switch (retryClass) {
    case "wait":
      return retryIn(exponential(count, 250, 2000));
    case "pull":
      if (isService || count < MAX_PULLS) return retryIn(exponential(count, 1000, 60_000));
      return { kind: "giveUp", final: true };
    case "attempt":
      return { kind: "giveUp", final: false };
    case "task":
      return { kind: "giveUp", final: !isService };
  }
}
