import { conditionStatus, isDeleting, withCondition } from "../../../api/objects/meta.ts";
import type { Cause } from "../../../api/objects/reasons.ts";
import { hasStarted, type Task } from "../../../api/objects/task.ts";
import type { RolloutPlan, UpdateStrategy } from "./plan.ts";
import { type RevisionHistory, type RolloutStatus, targetOf } from "./revisions.ts";

const UNDONE =
  "it runs the earlier config that `rollout undo` returned to; `rollout restart` takes up the present one";

export type Blocked = Omit<Cause, "reason">;

/** How a workload's tasks stand against its target revision. */
export interface Survey {
  plan: RolloutPlan;
  strategy: UpdateStrategy;
  tasks: readonly Task[];
  ofTarget: readonly Task[];
  preflights: readonly Task[];
  /** New tasks that have just stayed up for long enough. */
  proved: readonly Task[];
  /** Whether others have yet to. */
  isWatching: boolean;
  /** New tasks that completed instead, where an old one keeps running. */
  endedEarly: readonly Task[];
}

export interface RolloutState extends Survey {
  history: RevisionHistory;
  /** What keeps the rollout from starting or going on. */
  blocked: Blocked | undefined;
  overdue: boolean;
}

export function isComplete({ plan, tasks }: Survey): boolean {
  return (
    plan.updatedReady === plan.slots &&
    plan.remove.length === 0 &&
    tasks.filter((task) => !isDeleting(task)).length === plan.slots
  );
}

/** The message of the first unready task, or of the first preflight that has not passed. */
export function blockingReason({ plan: { firstUnready }, preflights }: Survey): string {
  const task = firstUnready ?? preflights.find(({ status }) => status.phase !== "Completed");
  if (task === undefined) return "old tasks have not gone yet";
  const { phase, reason, message, history } = task.status;
  // One that keeps dying has nothing to say between its deaths.
  const why = message ?? reason ?? history?.at(-1)?.message ?? phase;
  return firstUnready
    ? `task ${task.metadata.name} is not ready: ${why}`
    : `its new task cannot start: ${why}`;
}

export function rolloutStatus(
  previous: RolloutStatus,
  state: RolloutState,
  now: string,
): RolloutStatus {
  const { history, plan, tasks, strategy } = state;
  const { slots } = plan;
  const { phase, message, details } = phaseOf(state);
  const others = previous.conditions?.filter(
    ({ type }) => type !== "StopsFirst" || strategy.forcedBy,
  );
  const earlier =
    strategy.forcedBy && phase === "Progressing"
      ? withCondition(
          others,
          { type: "StopsFirst", status: "True", message: strategy.forcedBy },
          now,
        )
      : others;
  const available = withCondition(
    earlier,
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
  const { history, plan, strategy, blocked, overdue } = state;
  if (history.override?.failure !== undefined) {
    return { phase: "RolledBack", message: history.override.failure };
  }
  if (blocked !== undefined) return { phase: "Stalled", ...blocked };
  if (isComplete(state)) return { phase: "Ready", message: history.override && UNDONE };
  if (overdue) {
    return {
      phase: "Stalled",
      message: `it has made no progress within its deadline: ${blockingReason(state)}`,
    };
  }
  const count = `${plan.updatedReady} of ${plan.slots} tasks of revision ${targetOf(history)?.number} are ready`;
  const isForced = strategy.forcedBy !== undefined && history.revisions.length > 1;
  return { phase: "Progressing", message: isForced ? `${count}; ${strategy.forcedBy}` : count };
}
