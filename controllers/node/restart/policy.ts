import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { millis } from "../../../api/schema/units.ts";
import { exponential } from "../../../system/clock.ts";
import type { Ending } from "../state/assignment.ts";

/** What follows an attempt's end. */
export type Next =
  | { kind: "finish"; phase: "Completed" | "Failed" | "Stopped" }
  | { kind: "restart"; afterMs: number; streak: number };

export function afterEnding(
  spec: TaskSpec,
  ending: Ending,
  past: { retriesUsed: number; streak: number },
): Next {
  if (ending.stopped) return { kind: "finish", phase: "Stopped" };
  if (!wantsRestart(spec, ending, past.retriesUsed))
    return { kind: "finish", phase: ending.succeeded ? "Completed" : "Failed" };

  const { initial = "1s", max = "1m", resetAfter = "1m" } = spec.backoff ?? {};
  const lastedMs =
    Date.parse(ending.finishedAt) - Date.parse(ending.startedAt ?? ending.finishedAt);
  const streak = lastedMs >= millis(resetAfter) ? 1 : past.streak + 1;
  return {
    kind: "restart",
    streak,
    afterMs: streak === 1 ? 0 : exponential(streak - 1, millis(initial), millis(max)),
  };
}

function wantsRestart(
  { restartPolicy, retries }: TaskSpec,
  ending: Ending,
  retriesUsed: number,
): boolean {
  if (ending.final) return false;
  if (restartPolicy === "Always") return true;
  return (
    !ending.succeeded && retriesUsed < (retries ?? (restartPolicy === "OnFailure" ? Infinity : 0))
  );
}
