// Whether what a step has written has worked, has failed, or has yet to show.

import type { DaemonSet } from "../../../api/objects/daemon-set.ts";
import type { Deployment } from "../../../api/objects/deployment.ts";
import { describeFailure, type Image } from "../../../api/objects/image.ts";
import { type ApiObject, titleOf } from "../../../api/objects/meta.ts";
import { hasReason, type Reason } from "../../../api/objects/reasons.ts";
import { RELEASE_DEFAULTS } from "../../../api/objects/release.ts";
import {
  hasFinished,
  hasHealthCheck,
  isCurrent,
  isDownloading,
  isReady,
  phaseOf,
  type Task,
} from "../../../api/objects/task.ts";
import { dependenciesOf } from "../../../api/objects/task/accessors.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { isOneShot } from "../../../api/objects/workloads.ts";
import { describeCrashes, isCrashLooping } from "../rollout/health.ts";

export type Judgement =
  | { state: "Running" | "Done"; revision?: string }
  /** `subject` is what `why` is asked about. */
  | { state: "Failed"; message: string; subject?: ApiObject; revision?: string; isCrash?: boolean };

/** For how long `what` has been in `state`. */
type Lasted = (what: string, state: string) => number;

/** A node that is down for a moment, or a Secret that comes a moment later, is no failure. */
const STUCK_MS = 30_000;
const STUCK: Reason[] = [
  "ConfigMissing",
  "HostAccessWithdrawn",
  "HostPathUnusable",
  "ImagePullFailed",
  "ImageUnavailable",
  "PortInUse",
  "Unschedulable",
  "VolumeMissing",
];

const RUNNING = { state: "Running" } as const;

/** Why a task will evidently not start or not become healthy. */
function whyStuck(task: Task, lasted: Lasted): string | undefined {
  const { metadata, status } = task;
  const { reason = "", attempts, healthcheckSeconds, details, message } = status;
  const isNotReady = hasReason(status, "NotReady");
  const ms = lasted(
    metadata.uid,
    isNotReady
      ? `${reason} ${attempts} ${details?.isWrongPort}`
      : String(hasReason(status, ...STUCK, "Pulling") && !isDownloading(task)),
  );
  if (isNotReady) {
    const seconds = details?.isWrongPort ? 0 : (healthcheckSeconds ?? Infinity);
    const allowedMs = Math.max(STUCK_MS, 1000 * seconds);
    return ms >= allowedMs ? `does not become healthy: ${message}` : undefined;
  }
  // Its image is then being built for another platform.
  const awaitsBuild = details?.refusals?.some(({ filter }) => filter === "Platform");
  return hasReason(status, ...STUCK) && ms >= STUCK_MS && !awaitsBuild
    ? `cannot start: ${message}`
    : undefined;
}

function judgeStuck(subject: ApiObject, tasks: readonly Task[], lasted: Lasted): Judgement {
  const [why] = tasks.flatMap((task) => (isCurrent(task) && whyStuck(task, lasted)) || []);
  return why === undefined
    ? RUNNING
    : { state: "Failed", subject, message: `${titleOf(subject)} ${why}` };
}

export function judgeTask(task: Task, lasted: Lasted): Judgement {
  const { spec, status, metadata } = task;
  const failed = (words: string): Judgement => ({
    state: "Failed",
    subject: task,
    message: `${titleOf(task)} ${words}`,
  });
  const phase = phaseOf(task);
  if (phase === "Completed" || (phase === "Failed" && spec.allowFailure === true)) {
    return { state: "Done" };
  }
  // It was to run only if another failed.
  if (phase === "Skipped" && dependenciesOf(spec).some(({ when }) => when === "Failure")) {
    return { state: "Done" };
  }
  if (hasFinished(task)) {
    return failed(
      `${phase === "Failed" ? "failed" : `was ${phase.toLowerCase()}`}: ${status.message}`,
    );
  }
  if (isCurrent(task) && spec.retries === undefined && isCrashLooping(task)) {
    return { state: "Failed", subject: task, message: describeCrashes(task), isCrash: true };
  }
  const upMs = lasted(`${metadata.uid} up`, `${isReady(task)} ${status.attempts}`);
  const isUp =
    isReady(task) && (hasHealthCheck(task) || upMs >= 1000 * RELEASE_DEFAULTS.minUptimeSeconds);
  return isUp && !isOneShot(task) ? { state: "Done" } : judgeStuck(task, [task], lasted);
}

/** `tasks` are its own, preflights included. */
export function judgeRollout(
  workload: Deployment | DaemonSet,
  tasks: readonly Task[],
  token: string,
  lasted: Lasted,
): Judgement {
  const { phase, message, revision, observedRelease, revisions } = workload.status;
  if (!isCurrent(workload) || observedRelease !== token) return RUNNING;
  if (phase === "Ready") return { state: "Done", revision };
  if (phase === "Stalled" || phase === "RolledBack") {
    const isCrash = revisions?.at(-1)?.outcome === "Failed";
    return {
      state: "Failed",
      subject: workload,
      message: `${titleOf(workload)} has stalled: ${message}`,
      revision,
      isCrash,
    };
  }
  const fresh = tasks.filter(({ metadata }) => metadata.labels?.[Label.revision] === revision);
  return { ...judgeStuck(workload, fresh, lasted), revision };
}

export function judgeImage(
  image: Image,
  jobs: readonly Task[],
  wanted: "Build" | "Store",
  lasted: Lasted,
): Judgement {
  const { phase, variants } = image.status;
  if (!isCurrent(image)) return RUNNING;
  if (phase === "Failed") {
    return {
      state: "Failed",
      subject: image,
      message: `${titleOf(image)} ${describeFailure(image)}`,
    };
  }
  const isDone = wanted === "Build" ? variants !== undefined : phase === "Ready";
  return isDone ? { state: "Done" } : judgeStuck(image, jobs, lasted);
}
