import {
  conditionStatus,
  isDeleting,
  withCompleteCondition,
  withCondition,
} from "../../../../api/objects/meta.ts";
import type { Cause } from "../../../../api/objects/reasons.ts";
import { keepsImages, type Task } from "../../../../api/objects/task.ts";
import { clusterImageOf } from "../../../../api/objects/task/images.ts";
import { type TaskStatus, unbound } from "../../../../api/objects/task/status.ts";
import { isOneShot } from "../../../../api/objects/workloads.ts";
import { type Assignment, healthcheckOf, isHealthy } from "../../state/assignment.ts";
import { imageVolumesOf, keptPathsOf } from "../../state/image-volumes.ts";

/** The status that an assignment amounts to, given the Task as the server has it. */
export function statusOf(assignment: Assignment, task: Task, now: string): TaskStatus {
  const { attempt, history, outcome, desiredState } = assignment;
  const { nodeName, binding, reserved, scheduledAt, observedGeneration } = assignment.task.status;
  const ready = desiredState === "run" && isHealthy(assignment);
  const began =
    attempt.state === "running" ||
    attempt.state === "ended" ||
    (attempt.state === "starting" && attempt.waitingReason?.reason === "Initializing");
  const attempts = began ? attempt.number : attempt.number - 1;
  const ran =
    attempts > (assignment.task.status.attempts ?? 0) &&
    (attempt.state !== "starting" || attempts > (assignment.task.status.attempts ?? 0) + 1);

  const status = withCompleteCondition<TaskStatus>({
    phase: outcome ?? (ran || task.status.phase === "Running" ? "Running" : "Scheduled"),
    nodeName,
    binding,
    reserved,
    scheduledAt,
    observedGeneration,
    ready,
    attempts,
    retriesUsed: assignment.retriesUsed || undefined,
    pullMs: assignment.pullMs,
    ...imageFieldsOf(assignment),
    history: history.length > 0 ? history : undefined,
    conditions: withCondition(
      task.status.conditions,
      { type: "Ready", status: conditionStatus(ready) },
      now,
    ),
    ...causeOf(assignment),
    ...attemptFieldsOf(assignment),
  });
  if (desiredState !== "release" || outcome === undefined) return status;
  if (!isDeleting(task)) return unbound(status, observedGeneration);
  // A deletion is over only when the containers have gone too, and the server waits only for an active task.
  return assignment.pendingCleanup.length + assignment.kept.length > 0
    ? { ...status, phase: task.status.phase }
    : { ...status, nodeName: undefined };
}

function causeOf({ attempt, history, desiredState, outcome }: Assignment): Partial<Cause> {
  if (attempt.state === "ended") {
    return {
      reason: attempt.termination.reason,
      message: attempt.termination.message || undefined,
      details: attempt.termination.details,
    };
  }
  if (attempt.waitingReason !== undefined) return attempt.waitingReason;
  if (attempt.state === "running") {
    return desiredState === "run"
      ? (attempt.kill ?? attempt.health?.lastProbeFailure ?? {})
      : { reason: "Stopping" };
  }
  const last = history.at(-1);
  if (
    outcome !== undefined ||
    attempt.state !== "waiting" ||
    attempt.notBefore === undefined ||
    last === undefined
  ) {
    return {};
  }
  return {
    reason: "BackOff",
    message: `attempt ${last.attempt} ended: ${last.message ?? "it exited with code 0"}`,
  };
}

function attemptFieldsOf({ attempt, outcome, history, task }: Assignment): Partial<TaskStatus> {
  if (attempt.state === "running") return attempt.placed;
  if (attempt.state === "ended") {
    const { exitCode, startedAt, finishedAt, containerID, outputs, maskedOutputs, artifacts } =
      attempt.termination;
    return {
      exitCode,
      startedAt,
      finishedAt: outcome && finishedAt,
      containerID,
      outputs,
      maskedOutputs,
      artifacts,
    };
  }
  const last = history.findLast((each) => each.attempt > (task.status.attempts ?? 0));
  return {
    exitCode: last?.exitCode,
    startedAt: last?.startedAt,
    nextAttemptAt: attempt.state === "waiting" ? attempt.notBefore : undefined,
  };
}

function imageFieldsOf(assignment: Assignment): Partial<TaskStatus> {
  const { task, inputs } = assignment;
  const pinnable = Object.entries(keepsImages(task) ? (inputs?.images ?? {}) : {}).filter(
    ([reference]) => clusterImageOf(reference) === undefined,
  );
  const pins = pinnable.map(([reference, { id, digest }]) => [reference, { id, digest }] as const);
  const unkept = isOneShot(task)
    ? []
    : imageVolumesOf(assignment, task.spec).flatMap(({ path, within }) => (within ? [] : [path]));
  const kept = isOneShot(task) ? [] : keptPathsOf(assignment);
  return {
    keptPaths: kept.length > 0 ? kept : undefined,
    unkeptPaths: unkept.length > 0 ? unkept : undefined,
    images: pins.length > 0 ? Object.fromEntries(pins) : undefined,
    healthcheckSeconds: healthcheckOf(assignment)?.allowedSeconds,
  };
}
