import type { Cause } from "../../../api/objects/reasons.ts";
import type { Task } from "../../../api/objects/task.ts";
import type { Pin } from "../../../api/objects/task/images.ts";
import type { Probe } from "../../../api/objects/task/probe.ts";
import type {
  EndedAttempt,
  PublishedPort,
  SavedArtifact,
} from "../../../api/objects/task/status.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { getOwn } from "../../../system/json.ts";

/** What the cluster wants done with an assignment. It only ever moves down this list. */
export const DESIRED_STATES = [
  "run",
  /** Stop it, and keep the record. */
  "stop",
  /** Stop it, and hand the task back: it has been changed or is being deleted. */
  "release",
  /** It is no longer ours. Stop it and remove every trace. */
  "forget",
] as const;

export type DesiredState = (typeof DESIRED_STATES)[number];

export interface RunningState {
  containerID?: string;
  address?: string;
  ports?: PublishedPort[];
  startedAt: string;
}

/** What the prober has found. It is the only one to write this. */
export interface Health {
  started: boolean;
  ready: boolean;
  /** What the last failing probe answered. */
  lastProbeFailure?: Cause;
  /** Set when the start-up or liveness probe has failed too often. */
  fatalProbeFailure?: Cause;
}

export interface Termination extends Cause {
  succeeded: boolean;
  /** No further attempt could do better. */
  final?: boolean;
  /** It was stopped on request, and did not end by itself. */
  stopped?: boolean;
  exitCode?: number;
  startedAt?: string;
  finishedAt: string;
  containerID?: string;
  outputs?: Record<string, string>;
  /** The keys of the outputs that held a secret. */
  maskedOutputs?: string[];
  artifacts?: SavedArtifact[];
}

/** How far a failure to start reaches. */
export type RetryClass =
  /** It may pass, so the same attempt is tried again. */
  | "wait"
  /** Likewise, but a task that runs to completion does not wait for its image for ever. */
  | "pull"
  /** This attempt has failed. */
  | "attempt"
  /** So would every other. */
  | "task";

export type AfterStartFailure =
  | { kind: "retry"; notBefore: string }
  /** `final` if no other attempt is to follow. */
  | { kind: "giveUp"; final: boolean };

/** Why the attempt's latest start failed. The runner records it, and the restart controller adds `next`. */
export interface StartFailure {
  cause: Cause;
  retryClass: RetryClass;
  exitCode?: number;
  /** Starts in a row that have failed, this one included. */
  count: number;
  next?: AfterStartFailure;
}

/**
 * The runner moves an attempt from waiting to ended. The restart controller asks for kills, and
 * replaces an ended attempt with the next.
 */
export type Attempt = { number: number } & (
  | { state: "waiting"; notBefore?: string; waitingReason?: Cause }
  /** Something of it may exist in the runtime. */
  | { state: "starting"; waitingReason?: Cause }
  | { state: "running"; placed: RunningState; health?: Health; kill?: Cause; waitingReason?: Cause }
  | { state: "ended"; termination: Termination }
);

/** An image that this node has. */
export interface LocalImage extends Pin {
  /** What to run it by: its name, or its id if the name has moved on. */
  reference: string;
  healthcheck?: { probe: Probe; allowedSeconds: number };
  /** The paths that it declares with VOLUME. */
  volumes?: string[];
}

/** The values that a task takes from other objects, kept so that it can restart without a server. */
export interface Inputs {
  /** By `SOURCE/NAME`, with values in base64. */
  data: Record<string, Record<string, string>>;
  values: Record<string, string>;
  artifacts: Record<string, SavedArtifact>;
  /** The name of each Volume's folder, which is its UID until a restore, and whether it is filled from the image. */
  volumes: Record<string, { uid: string; copyFromImage: boolean }>;
  apiToken?: string;
  /** By their references in the spec. */
  images?: Record<string, LocalImage>;
  /** Every secret value that any attempt has been given, in base64. */
  masks: string[];
}

/** One binding of one task to this node, and all that has come of it. */
export interface Assignment {
  /** `TASK-UID.BINDING`. */
  key: string;
  /** As it was when it was bound. */
  task: Task;
  desiredState: DesiredState;
  inputs?: Inputs;
  /** What a success of the present attempt is kept under. */
  reuseKey?: string;
  pullMs?: number;
  /** Its containers' address, where that is known before they run. Later attempts keep it if they can. */
  address?: string;
  attempt: Attempt;
  startFailure?: StartFailure;
  history: EndedAttempt[];
  retriesUsed: number;
  /** Attempts in a row that ended before `backoff.resetAfter`. */
  backoffCount: number;
  /** Set once no attempt will follow. */
  outcome?: "Completed" | "Failed" | "Stopped";
  /** Ended attempts whose containers are yet to be dealt with, and whether each is to be kept. */
  pendingCleanup: { number: number; keep: boolean }[];
  /** Attempts whose containers have been kept. */
  kept: number[];
  /** Attempts whose logs are on this node only. */
  pendingLogUpload: number[];
}

export function assignmentKey({ metadata, status }: Task): string {
  return `${metadata.uid}.${status.binding ?? 0}`;
}

/** Whether anything of it may be running. */
export function isLive({ attempt }: Assignment): boolean {
  return attempt.state === "starting" || attempt.state === "running";
}

/** Its image's HEALTHCHECK, if that decides its readiness. */
export function healthcheckOf({ task: { spec }, inputs }: Assignment): LocalImage["healthcheck"] {
  if (spec.imageHealthcheck !== true || spec.readinessProbe !== undefined) return undefined;
  return getOwn(inputs?.images, spec.image ?? "")?.healthcheck;
}

export function readinessProbeOf(assignment: Assignment): Probe | undefined {
  return assignment.task.spec.readinessProbe ?? healthcheckOf(assignment)?.probe;
}

/** After this, a task's routes may have changed without it. */
const ROUTED_PORTS_MS = 3_600_000;

/** The ports that its attempt has to open before it is first ready. */
export function portsToOpenOf({ task: { metadata }, attempt }: Assignment): number[] {
  if (attempt.state !== "running") return [];
  const ageMs = Date.parse(attempt.placed.startedAt) - Date.parse(metadata.creationTimestamp ?? "");
  if (ageMs > ROUTED_PORTS_MS) return [];
  const listed = metadata.annotations?.[Annotation.routedPorts]?.split(",") ?? [];
  return listed.map(Number).filter((port) => port > 0);
}

/** Whether anything has to pass before it is ready. */
export function isGated(assignment: Assignment): boolean {
  const probe = readinessProbeOf(assignment) ?? assignment.task.spec.startupProbe;
  return probe !== undefined || portsToOpenOf(assignment).length > 0;
}

export function isHealthy(assignment: Assignment): boolean {
  const { attempt } = assignment;
  if (attempt.state !== "running" || attempt.kill !== undefined) return false;
  return attempt.health?.ready ?? !isGated(assignment);
}
