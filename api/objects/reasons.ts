// Why an object is as it is, as data. A status carries a reason, a message for people, and the
// details behind that message. Code reads the reason and the details, and never the message.

import {
  array,
  boolean,
  count,
  enumOf,
  type Infer,
  object,
  string,
  strings,
} from "../schema/schema.ts";

type SchedulingReason =
  | "AwaitingApproval"
  | "Approved"
  | "ConditionFalse"
  | "DependencyNotMet"
  | "HostAccessWithdrawn"
  | "ImageUnavailable"
  | "InvalidStep"
  | "Unschedulable"
  | "VolumeHeld"
  | "VolumeMissing"
  | "WaitingForDependency"
  | "WaitingForImage"
  | "WaitingForLock"
  | "WaitingForPredecessor"
  | "WaitingForTurn";

type StartReason =
  | "ArtifactUnavailable"
  | "ConfigMissing"
  | "ExecutableNotFound"
  | "HostPathUnusable"
  | "ImagePullFailed"
  | "InitFailed"
  | "Initializing"
  | "InputMissing"
  | "InvalidVariable"
  | "NodeError"
  | "PolicyUnenforced"
  | "PortInUse"
  | "Pulling"
  | "RunsAsRoot"
  | "RuntimeUnavailable"
  | "StartFailed"
  | "UnresolvedReference"
  | "UnsafeSubPath"
  | "VolumeDataMissing"
  | "WaitingForServer";

type RunningReason =
  "BackOff" | "LivenessProbeFailed" | "NotReady" | "Starting" | "StartupProbeFailed" | "Stopping";

type TerminationReason =
  | "ArtifactMissing"
  | "ArtifactRefused"
  | "ArtifactUnreadable"
  | "BuildFailed"
  | "Completed"
  | "DiskLimitExceeded"
  | "Error"
  | "InvalidOutput"
  | "Lost"
  | "NodeDeleted"
  | "NodeLost"
  | "OOMKilled"
  | "Reused"
  | "Stopped"
  | "Timeout";

type RunReason =
  | "DeadlineExceeded"
  | "Queued"
  | "ServiceFailed"
  | "Superseded"
  | "TaskDeleted"
  | "TaskFailed"
  | "TaskRefused"
  | "TaskStopped";

/** Every `status.reason` that orchctl writes. A stored one may be any string, so schemas stay open. */
export type Reason =
  SchedulingReason | StartReason | RunningReason | TerminationReason | RunReason | "EraseFailed";

const configProblemSchema = object(
  "A Secret or ConfigMap that cannot be used.",
  {
    kind: enumOf("Its kind.", ["Secret", "ConfigMap"]),
    name: string("Its name."),
    problem: enumOf("What is wrong with it.", ["NotFound", "KeyNotFound", "Invalid"]),
    key: string("The key that is missing or invalid."),
    isPullSecret: boolean("Whether it is named in imagePullSecrets."),
  },
  ["kind", "name", "problem"],
);

const refusalSchema = object(
  "",
  {
    filter: string("The scheduler's test that they failed, such as Resources or Taint."),
    nodes: count("How many nodes failed it."),
    message: string("How they failed it, for people."),
  },
  ["filter", "nodes", "message"],
);

export const detailsSchema = object("The facts behind the message, for programs.", {
  container: string("The init container that it is about."),
  dependency: string("The dependency that was to fail, and did not."),
  isDownloading: boolean("Set while a pull is getting data."),
  isWrongPort: boolean("Set while it listens, but not where its route leads."),
  image: string("The Image that it waits for."),
  task: string("The task that holds a rollout up, or that is ahead at a lock."),
  volume: string("The Volume that it waits for."),
  since: string("When it first asked for its lock."),
  config: configProblemSchema,
  refusals: array("Why nodes do not fit, commonest first.", refusalSchema),
  remaining: strings("The first few objects that a deletion waits for, each as KIND/NAME."),
  peers: strings("The nodes that a node cannot reach."),
  certificates: array(
    "The TLS Secrets that a node cannot use.",
    object("", { secret: string("NAMESPACE/NAME."), message: string("Why, for people.") }, [
      "secret",
      "message",
    ]),
  ),
});

export type Details = Infer<typeof detailsSchema>;
export type ConfigProblem = Infer<typeof configProblemSchema>;
export type Refusal = Infer<typeof refusalSchema>;

export type NodeFilter =
  | "NoNodes"
  | "NodeName"
  | "Labels"
  | "Taint"
  | "Volume"
  | "WorkspaceRuntime"
  | "Ready"
  | "Cordon"
  | "Runtime"
  | "AgentLevel"
  | "Platform"
  | "NetworkPolicy"
  | "Resources"
  | "Port"
  | "TaskLimit";

export interface Cause {
  reason: Reason;
  message: string;
  details?: Details;
}

export function hasReason(status: { reason?: string } | undefined, ...reasons: Reason[]): boolean {
  return reasons.some((reason) => reason === status?.reason);
}

/** Whether it ended with its node or its runtime, and not for a cause of its own. */
export function wasLost(status: { reason?: string }): boolean {
  return hasReason(status, "Lost", "NodeLost", "NodeDeleted");
}

export function describeConfigProblem({
  kind,
  name,
  problem,
  key,
  isPullSecret,
}: ConfigProblem): string {
  const subject = `${kind.toLowerCase()} ${name}${isPullSecret ? ", named in imagePullSecrets," : ""}`;
  const predicates = {
    NotFound: "does not exist",
    KeyNotFound: `has no key ${key}`,
    Invalid: `has no valid ${key}`,
  };
  return `${subject} ${predicates[problem]}`;
}

export function describeRefusal({ nodes, message }: Refusal): string {
  if (nodes === 0) return message;
  return `${nodes} ${nodes === 1 ? "node" : "nodes"} ${message}`;
}

export const REMAINING_NAMED = 3;

/** `remaining` has one more than is named, if there are more. */
export function describeRemaining(remaining: readonly string[]): string {
  const more = remaining.length > REMAINING_NAMED ? " and more" : "";
  return `${remaining.slice(0, REMAINING_NAMED).join(", ")}${more} to be deleted`;
}
