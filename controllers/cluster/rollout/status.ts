import { conditionStatus, withCondition } from "../../../api/objects/meta.ts";
import type { Cause } from "../../../api/objects/reasons.ts";
import { hasStarted, type Task } from "../../../api/objects/task.ts";
import type { RolloutPlan } from "./plan.ts";
import { type RevisionHistory, type RolloutStatus, targetOf } from "./revisions.ts";

const UNDONE =
  "it runs the earlier config that `rollout undo` returned to; `rollout restart` takes up the present one";

export type Blocked = Omit<Cause, "reason">;

export interface RolloutState {
  history: RevisionHistory;
  plan: RolloutPlan;
  slots: number;
  tasks: readonly Task[];
  /** What keeps the rollout from starting or going on, other than its tasks. */
  blocked: Blocked | undefined;
  overdue: boolean;
}

export function isComplete({
  plan,
  slots,
  tasks,
}: Pick<RolloutState, "plan" | "slots" | "tasks">): boolean {
  return (
    plan.updatedReady === slots &&
    plan.remove.length === 0 &&
    tasks.filter(({ metadata }) => metadata.deletionTimestamp === undefined).length === slots
  );
}

/** The first unready task's message. */
export function blockingReason({ firstUnready }: RolloutPlan): string {
  if (firstUnready === undefined) return "old tasks have not gone yet";
  const { phase, reason, message, history } = firstUnready.status;
  // One that keeps dying has nothing to say between its deaths.
  const why = message ?? reason ?? history?.at(-1)?.message ?? phase;
  return `task ${firstUnready.metadata.name} is not ready: ${why}`;
}

export function rolloutStatus(
  previous: RolloutStatus,
  state: RolloutState,
  now: string,
): RolloutStatus {
  const { history, plan, slots, tasks } = state;
  const { phase, message, details } = phaseOf(state);
  const available = withCondition(
    previous.conditions,
    { type: "Available", status: conditionStatus(plan.ready === slots) },
    now,
  );
  return {
    ...history,
    phase,
    message,
    details,
    desiredReplicas: slots,
    replicas: tasks.length,
    startedReplicas: tasks.filter(hasStarted).length,
    readyReplicas: plan.ready,
    updatedReplicas: plan.updated,
    conditions: withCondition(
      available,
      {
        type: "Progressing",
        status: conditionStatus(phase === "Progressing" || phase === "Ready"),
        reason: phase,
      },
      now,
    ),
  };
}

function phaseOf(state: RolloutState): Pick<RolloutStatus, "phase" | "message" | "details"> {
  const { history, plan, slots, blocked, overdue } = state;
  if (history.override?.failure !== undefined) {
    return { phase: "RolledBack", message: history.override.failure };
  }
  if (blocked !== undefined) return { phase: "Stalled", ...blocked };
  if (isComplete(state)) return { phase: "Ready", message: history.override && UNDONE };
  if (overdue) {
    return {
      phase: "Stalled",
      message: `it has made no progress within its deadline: ${blockingReason(plan)}`,
    };
  }
  return {
    phase: "Progressing",
    message: `${plan.updatedReady} of ${slots} tasks of revision ${targetOf(history)?.number} are ready`,
  };
}
