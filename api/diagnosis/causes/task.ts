// The examiners: each file here explains the state of one kind, or one stage of a task's life.

import { Nodes } from "../../objects/node.ts";
import { hasReason, type Reason } from "../../objects/reasons.ts";
import { Runs } from "../../objects/run.ts";
import { isCurrent, type Task, Tasks } from "../../objects/task.ts";
import { describeMasking, isActive } from "../../objects/task/status.ts";
import { whyItWaits } from "../../objects/task/writers.ts";
import { Volumes } from "../../objects/volume.ts";
import { formatAge } from "../../schema/units.ts";
import { command, type Finding, healthy, progressing, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";
import { examineSkipped, examineWaiting } from "./dependencies.ts";
import { examineCrashes, examineFailed } from "./failure.ts";
import { examineImageWait } from "./image.ts";
import { nodeRemedies, restoreAdvice } from "./node.ts";
import { examinePlacement } from "./placement.ts";
import { remediesFor, startAgain } from "./remedies.ts";

/** What a task passes through on its way, with nothing wrong. */
const ROUTINE: Reason[] = [
  "Pulling",
  "Initializing",
  "Starting",
  "Stopping",
  "Completed",
  "WaitingForTurn",
  "WaitingForPredecessor",
];

/** Most programs fail their first readiness probes. */
const WARM_UP_MS = 10_000;

export function examineTask(task: Task, snapshot: ClusterSnapshot): Finding {
  const { phase, nodeName } = task.status;
  if (isActive(phase)) return examineOnNode(task, snapshot);
  if (!isCurrent(task)) return progressing("Pending", "has not been seen by the scheduler yet");
  if (phase === "Pending") return examinePending(task, snapshot);
  if (phase === "Completed") {
    if (hasReason(task.status, "Reused")) {
      return healthy("Reused", `was reused: ${task.status.message}`);
    }
    const masking = describeMasking(task.status.maskedOutputs);
    return healthy("Completed", masking === undefined ? "completed" : `completed, but ${masking}`);
  }
  if (phase === "Skipped") return examineSkipped(task, snapshot);
  if (phase === "Failed") return withChild(task, examineFailed(task), snapshot);
  const early =
    nodeName === undefined && hasReason(task.status, "Stopped") ? " before it started" : "";
  return {
    state: "Stopped",
    reason: "Stopped",
    message: `was stopped${early}`,
    next: startAgain(task),
  };
}

/** A step that uses a pipeline is only as well as its child Run. */
function withChild(task: Task, finding: Finding, snapshot: ClusterSnapshot): Finding {
  if (task.spec.job?.uses === undefined) return finding;
  const children = snapshot.all(Runs).filter(({ spec }) => spec.parent?.uid === task.metadata.uid);
  const to = children.toSorted((a, b) => a.spec.number - b.spec.number).at(-1);
  return to === undefined
    ? finding
    : { ...finding, related: [{ to, message: `uses ${to.metadata.name}` }] };
}

function examinePending(task: Task, snapshot: ClusterSnapshot): Finding {
  const { reason = "Pending", message = "waits for the scheduler" } = task.status;
  switch (reason) {
    case "WaitingForDependency":
      return examineWaiting(task, snapshot);
    case "WaitingForLock": {
      const ahead = snapshot.find(Tasks, task.status.details?.task);
      return progressing(reason, message, ahead && [{ to: ahead }]);
    }
    case "Unschedulable":
      return examinePlacement(task, snapshot);
    case "AwaitingApproval":
      return {
        state: "NeedsApproval",
        reason,
        message: "waits for an approval",
        next: [command("Approve it", task, `approve task/${task.metadata.name}`)],
      };
    case "WaitingForImage":
    case "ImageUnavailable":
      return examineImageWait(task, snapshot);
    case "VolumeHeld": {
      const holder = snapshot.named(
        snapshot.find(Volumes, task.status.details?.volume)?.status.heldBy ?? "",
      );
      return progressing(reason, message, holder && [{ to: holder }]);
    }
    case "VolumeMissing":
    case "HostAccessWithdrawn":
      return unhealthy(reason, `cannot start: ${message}`, ...remediesFor(task, task.status));
    case "NodeLost":
    case "NodeDeleted":
      return progressing(reason, `is being placed again: ${message}`);
    default:
      return progressing(reason, message);
  }
}

function examineOnNode(task: Task, snapshot: ClusterSnapshot): Finding {
  const { status } = task;
  const { reason, message = "", nodeName = "" } = status;
  if (hasReason(status, "NodeLost")) return examineLost(task, snapshot);
  if (!isCurrent(task)) {
    return progressing("Replacing", `is being stopped on ${nodeName}, to start afresh`);
  }
  const crashes = examineCrashes(task, snapshot.now);
  if (crashes !== undefined) return crashes;
  if (reason === undefined) return withChild(task, examineRunning(task, snapshot.now), snapshot);
  if (hasReason(status, ...ROUTINE)) {
    return progressing(reason, `is on ${nodeName}: ${message || reason.toLowerCase()}`);
  }
  if (hasReason(status, "NotReady", "StartupProbeFailed", "LivenessProbeFailed")) {
    return examineProbes(task, snapshot.now);
  }
  const remedies = hasReason(status, "VolumeDataMissing")
    ? [restoreAdvice(task, status.details?.volume ?? "NAME", snapshot)]
    : remediesFor(task, status);
  return unhealthy(reason, `cannot start: ${message}`, ...remedies);
}

function examineLost(task: Task, snapshot: ClusterSnapshot): Finding {
  const {
    spec,
    status: { message, nodeName = "" },
  } = task;
  const node = snapshot.find(Nodes, nodeName);
  return {
    ...unhealthy(
      "NodeLost",
      `is out of reach: ${message}`,
      ...(node ? [] : nodeRemedies(nodeName, snapshot)),
    ),
    related: node && [
      { to: node, message: `waits for node ${nodeName} because ${whyItWaits(spec)}` },
    ],
  };
}

function examineRunning(
  { spec, status: { phase, nodeName, startedAt, ready } }: Task,
  now: number,
): Finding {
  if (phase === "Scheduled") return progressing("Starting", `is starting on ${nodeName}`);
  const running = `has been running on ${nodeName} for ${formatAge(startedAt, now) || "0s"}`;
  return ready && spec.restartPolicy === "Always"
    ? healthy("Ready", `is ready, and ${running}`)
    : progressing("Running", running);
}

function examineProbes(task: Task, now: number): Finding {
  const { message = "", startedAt, attempts = 0 } = task.status;
  const isWarming =
    hasReason(task.status, "NotReady") &&
    startedAt !== undefined &&
    now - Date.parse(startedAt) < WARM_UP_MS;
  return {
    state: isWarming ? "Progressing" : "Unhealthy",
    reason: "ProbeFailed",
    message: `${isWarming ? "has just started, and" : "is running, but"} ${message}`,
    log: { task: task.metadata.name, attempt: attempts },
    next: remediesFor(task, task.status),
  };
}
