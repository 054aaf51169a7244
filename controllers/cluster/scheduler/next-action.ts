import type { Image } from "../../../api/objects/image.ts";
import {
  controllerOf,
  isDeleting,
  type Ref,
  refInNamespace,
  titleOf,
  withCondition,
} from "../../../api/objects/meta.ts";
import type { Cause } from "../../../api/objects/reasons.ts";
import {
  approverOf,
  isCurrent,
  isFinalStep,
  isStopRequested,
  type Task,
} from "../../../api/objects/task.ts";
import {
  clusterImagesOf,
  dependenciesOf,
  hostPortsOf,
  isGate,
  requestsOf,
  volumesOf,
} from "../../../api/objects/task/accessors.ts";
import {
  describeDependencies,
  gateOf,
  type Lookup,
  shouldUnskip,
} from "../../../api/objects/task/gate.ts";
import { hostAccessOf } from "../../../api/objects/task/rules.ts";
import {
  isActive,
  type Phase,
  type TaskStatus,
  unbound,
} from "../../../api/objects/task/status.ts";
import { writerConflict } from "../../../api/objects/task/writers.ts";
import type { Volume } from "../../../api/objects/volume.ts";
import { describeProblem } from "../../../api/schema/field-error.ts";

/** What the scheduler has to do about a task. */
export type NextAction =
  | { next: "nothing" }
  | { next: "move"; status: TaskStatus }
  | { next: "hold"; hold: Cause }
  | { next: "place" };

export interface ClusterLookup extends Lookup {
  /** The tasks of a workload that are on a node and come from another object than `task` does. */
  predecessorsOf(task: Task): Iterable<Task>;
  hasHostAccess(namespace: string): boolean;
  image(ref: Ref): Image | undefined;
}

export function nextAction(task: Task, lookup: ClusterLookup, now: () => string): NextAction {
  const { phase } = task.status;
  // While a task is on a node, even an outdated one, its agent has the say.
  if (isActive(phase) || isDeleting(task)) return { next: "nothing" };
  if (phase !== "Pending") {
    return isCurrent(task) && !shouldUnskip(task, lookup)
      ? { next: "nothing" }
      : { next: "move", status: fresh(task) };
  }

  const finish = (end: Phase, cause: Cause): NextAction => ({
    next: "move",
    status: { ...fresh(task), phase: end, ...cause, finishedAt: now() },
  });
  if (isStopRequested(task)) {
    return finish("Stopped", { reason: "Stopped", message: "stopped before it started" });
  }
  if (task.spec.verdict !== undefined) {
    const { phase: end, ...cause } = task.spec.verdict;
    return finish(end, cause);
  }
  if (task.spec.undecided === true) return { next: "hold", hold: undecidedHold(task) };
  const gate = gateOf(task, lookup);
  if (gate.state === "never") return finish("Skipped", gate.cause);
  if (gate.state === "unapproved") {
    return {
      next: "hold",
      hold: {
        reason: "AwaitingApproval",
        message: `waits for \`orchctl approve task/${task.metadata.name}\``,
      },
    };
  }
  if (gate.state === "waiting") {
    return {
      next: "hold",
      hold: {
        reason: "WaitingForDependency",
        message: `waits for ${describeDependencies(dependenciesOf(task.spec))}`,
      },
    };
  }
  if (isGate(task.spec)) {
    return finish("Completed", { reason: "Approved", message: `approved by ${approverOf(task)}` });
  }
  const hold =
    hostAccessHold(task, lookup) ?? imageHold(task, lookup) ?? predecessorHold(task, lookup);
  return hold === undefined ? { next: "place" } : { next: "hold", hold };
}

function undecidedHold(task: Task): Cause {
  const awaited = describeDependencies(dependenciesOf(task.spec));
  return {
    reason: "WaitingForDependency",
    message: `waits for ${awaited || (isFinalStep(task) ? "its Run's result" : "its Run")}`,
  };
}

/** It was admitted while its namespace had host access, which may have been withdrawn since. */
function hostAccessHold(
  { metadata: { namespace = "" }, spec }: Task,
  lookup: ClusterLookup,
): Cause | undefined {
  const [need] = lookup.hasHostAccess(namespace) ? [] : hostAccessOf(spec);
  return (
    need && {
      reason: "HostAccessWithdrawn",
      message: `${describeProblem(need)}, and namespace ${namespace} no longer has host access`,
    }
  );
}

function imageHold(task: Task, lookup: ClusterLookup): Cause | undefined {
  for (const name of clusterImagesOf(task.spec)) {
    const image = lookup.image(refInNamespace(task, name));
    if (image?.status.variants?.length) continue;
    const details = { image: name };
    if (image === undefined) {
      return {
        reason: "ImageUnavailable",
        message: `image ${name} does not exist in this namespace`,
        details,
      };
    }
    return image.status.phase === "Failed"
      ? { reason: "ImageUnavailable", message: `image ${name} could not be built`, details }
      : { reason: "WaitingForImage", message: `waits for image ${name} to be built`, details };
  }
  return undefined;
}

/** A rollout keeps its own tasks apart, but knows nothing of those of an earlier object of its name. */
function predecessorHold(task: Task, lookup: ClusterLookup): Cause | undefined {
  for (const other of lookup.predecessorsOf(task)) {
    const isPinnedElsewhere =
      (task.spec.nodeName ?? other.status.nodeName) !== other.status.nodeName;
    if (isPinnedElsewhere) continue;
    const message = writerConflict(task, other, false);
    if (message !== undefined) return { reason: "WaitingForPredecessor", message };
  }
  return undefined;
}

/** A task's Volumes, or why it cannot have one of them now. */
export function usableVolumes(
  task: Task,
  find: (ref: Ref) => Volume | undefined,
): Volume[] | Cause {
  const owner = controllerOf(task);
  const volumes: Volume[] = [];
  for (const name of volumesOf(task.spec)) {
    const volume = find(refInNamespace(task, name));
    if (volume === undefined || isDeleting(volume)) {
      return {
        reason: "VolumeMissing",
        message: `volume ${name} ${volume ? "is being deleted" : "does not exist"}`,
      };
    }
    const { heldBy } = volume.status;
    if (
      heldBy !== undefined &&
      heldBy !== (owner && titleOf({ kind: owner.kind, metadata: owner }))
    ) {
      return {
        reason: "VolumeHeld",
        message: `waits for ${heldBy} to finish with volume ${name}`,
        details: { volume: name },
      };
    }
    volumes.push(volume);
  }
  return volumes;
}

function fresh({ status, metadata }: Task): TaskStatus {
  return unbound(status, metadata.generation);
}

export function heldStatus(task: Task, hold: Cause, now: string): TaskStatus {
  return {
    ...fresh(task),
    ...hold,
    conditions: withCondition(
      task.status.conditions,
      { type: "Scheduled", status: "False", reason: hold.reason },
      now,
    ),
  };
}

export function boundStatus(
  task: Task,
  nodeName: string,
  now: string,
  freeGpus: readonly string[] = [],
): TaskStatus {
  const { gpus: wanted } = task.spec;
  const gpus = typeof wanted === "number" ? freeGpus.slice(0, wanted) : undefined;
  const hostPorts = hostPortsOf(task.spec);
  const reserved = task.spec.preflight
    ? { cpu: 0, memory: 0, disk: 0 }
    : { ...requestsOf(task.spec), hostPorts: hostPorts.length > 0 ? hostPorts : undefined, gpus };
  return {
    ...fresh(task),
    phase: "Scheduled",
    nodeName,
    binding: (task.status.binding ?? 0) + 1,
    reserved,
    scheduledAt: now,
    conditions: [{ type: "Scheduled", status: "True", lastTransitionTime: now }],
  };
}

/** An agent that knows nothing of preflights would run one, so finding room has to do. */
export function uncheckedStatus(task: Task, nodeName: string, now: string): TaskStatus {
  const message = `it fits on ${nodeName}, whose orchctl is too old to check more`;
  return { ...fresh(task), phase: "Completed", reason: "Completed", message, finishedAt: now };
}
