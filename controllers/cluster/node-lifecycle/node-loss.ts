import { isDeleting, withCondition } from "../../../api/objects/meta.ts";
import { isNodeReady, type Node } from "../../../api/objects/node.ts";
import type { Reason } from "../../../api/objects/reasons.ts";
import { isCurrent, isStopRequested, type Task } from "../../../api/objects/task.ts";
import { isMeantFor } from "../../../api/objects/task/node-filters.ts";
import {
  HISTORY_LENGTH,
  isActive,
  type TaskStatus,
  unbound,
} from "../../../api/objects/task/status.ts";
import { onNodeLossOf, whyItWaits } from "../../../api/objects/task/writers.ts";

/** What becomes of a task whose node is silent, or has been deleted. */
export function afterNodeLoss(
  task: Task,
  node: "silent" | "deleted",
  nodes: readonly Node[],
  now: string,
): TaskStatus {
  const { spec, status } = task;
  if (!isActive(status.phase)) {
    return isDeleting(task) ? { ...status, nodeName: undefined } : status;
  }

  const reason: Reason = node === "silent" ? "NodeLost" : "NodeDeleted";
  const message = `node ${status.nodeName} ${node === "silent" ? "stopped answering" : "was deleted"}`;
  const ended = withAttemptEnded(status, { reason, message, finishedAt: now });
  const released = { ...unbound(ended, status.observedGeneration), reason, message };

  // One that could only come back to the same node may as well stay: perhaps only the agent is down.
  const stays = spec.nodeName !== undefined || (node === "silent" && servesOnlyThere(task, nodes));
  const replaceable = onNodeLossOf(spec) === "Replace" && (!stays || isDeleting(task));
  if (replaceable || (node === "deleted" && (isDeleting(task) || !isCurrent(task)))) {
    return isStopRequested(task) ? { ...released, phase: "Stopped", finishedAt: now } : released;
  }
  // Waiting would hold up everyone who wants its lock, so that has to be asked for.
  const givesUpLock = spec.lock !== undefined && spec.onNodeLoss === undefined;
  if (node === "deleted" || givesUpLock) return { ...released, phase: "Failed", finishedAt: now };

  const conditions = withCondition(
    status.conditions,
    { type: "Ready", status: "Unknown", reason },
    now,
  );
  return {
    ...status,
    ready: false,
    reason,
    message: `${message}; the task waits for it, because ${whyItWaits(spec)}`,
    details: undefined,
    conditions,
  };
}

/** Whether it is a service that no other node can take, and that holds up nobody by staying. */
function servesOnlyThere(task: Task, nodes: readonly Node[]): boolean {
  const { spec } = task;
  return (
    spec.restartPolicy === "Always" &&
    spec.lock === undefined &&
    !isStopRequested(task) &&
    !nodes.some(
      (other) => isNodeReady(other) && !other.spec?.unschedulable && isMeantFor(spec, other),
    )
  );
}

/** Adds the attempt that was going to the history, unless its node did that first. */
function withAttemptEnded(
  status: TaskStatus,
  ending: { reason: Reason; message: string; finishedAt: string },
): TaskStatus {
  const { nodeName = "", attempts = 0, history = [], startedAt } = status;
  if (attempts === 0 || history.at(-1)?.attempt === attempts) return { ...status, history };
  const last = { attempt: attempts, nodeName, startedAt, ...ending };
  return { ...status, history: [...history, last].slice(-HISTORY_LENGTH) };
}
