import { Nodes } from "../../objects/node.ts";
import { isCurrent, type Task } from "../../objects/task.ts";
import { describeMasking, isActive } from "../../objects/task/status.ts";
import { formatAge } from "../../schema/units.ts";
import { command, type Finding, healthy, progressing, unhealthy } from "../finding.ts";
import type { Snapshot } from "../snapshot.ts";
import { remediesFor, startAgain } from "./remedies.ts";
import { examineSkipped, examineWaiting } from "./dependencies.ts";
import { examineCrashes, examineFailed } from "./failure.ts";
import { nodeRemedies } from "./node.ts";
import { examinePlacement } from "./placement.ts";

/** What a task passes through on its way, with nothing wrong. */
const ROUTINE = /^(Pulling|Initializing|Starting|Stopping|Completed|WaitingFor(Turn|Predecessor))$/;

/** Most programs fail their first readiness probes. */
const WARM_UP_MS = 10_000;

export function examineTask(task: Task, snapshot: Snapshot): Finding {
  const { phase, message } = task.status;
  if (isActive(phase)) return examineOnNode(task, snapshot);
  if (!isCurrent(task)) return progressing("Pending", "has not been seen by the scheduler yet");
  if (phase === "Pending") return examinePending(task, snapshot);
  if (phase === "Completed") {
    const masking = describeMasking(task.status.maskedOutputs);
    return healthy("Completed", masking === undefined ? "completed" : `completed, but ${masking}`);
  }
  if (phase === "Skipped") return examineSkipped(task, snapshot);
  if (phase === "Failed") return examineFailed(task);
  const early = message?.includes("before it started") ? " before it started" : "";
  return {
    state: "Stopped",
    reason: "Stopped",
    message: `was stopped${early}`,
    next: startAgain(task),
  };
}

function examinePending(task: Task, snapshot: Snapshot): Finding {
  const { reason = "Pending", message = "waits for the scheduler" } = task.status;
  switch (reason) {
    case "WaitingForDependency":
      return examineWaiting(task, snapshot);
    case "Unschedulable":
      return examinePlacement(task, snapshot);
    case "AwaitingApproval":
      return {
        state: "NeedsApproval",
        reason,
        message: "waits for an approval",
        next: [command("Approve it", task, `approve task/${task.metadata.name}`)],
      };
    case "VolumeMissing":
    case "HostAccessWithdrawn":
      return unhealthy(reason, `cannot start: ${message}`, ...remediesFor(task, reason, message));
    case "NodeLost":
    case "NodeDeleted":
      return progressing(reason, `is being placed again: ${message}`);
    default:
      return progressing(reason, message);
  }
}

function examineOnNode(task: Task, snapshot: Snapshot): Finding {
  const { reason, message = "", nodeName = "", startedAt, attempts = 0, ready } = task.status;
  if (reason === "NodeLost") {
    const node = snapshot.find(Nodes, nodeName);
    const because = / because .*/.exec(message)?.[0] ?? "";
    return {
      ...unhealthy(reason, `is out of reach: ${message}`, ...(node ? [] : nodeRemedies(nodeName))),
      related: node && [{ to: node, message: `waits for node ${nodeName}${because}` }],
    };
  }
  if (!isCurrent(task)) {
    return progressing("Replacing", `is being stopped on ${nodeName}, to start afresh`);
  }
  const crashes = examineCrashes(task, snapshot.now);
  if (crashes !== undefined) return crashes;
  if (reason === undefined) {
    if (task.status.phase === "Scheduled") {
      return progressing("Starting", `is starting on ${nodeName}`);
    }
    const running = `has been running on ${nodeName} for ${formatAge(startedAt, snapshot.now) || "0s"}`;
    return ready && task.spec.restartPolicy === "Always"
      ? healthy("Ready", `is ready, and ${running}`)
      : progressing("Running", running);
  }
  if (ROUTINE.test(reason)) {
    return progressing(reason, `is on ${nodeName}: ${message || reason.toLowerCase()}`);
  }
  if (reason === "NotReady" || reason.endsWith("ProbeFailed")) {
    const warming =
      reason === "NotReady" && snapshot.now - Date.parse(startedAt ?? "") < WARM_UP_MS;
    return {
      state: warming ? "Progressing" : "Unhealthy",
      reason: "ProbeFailed",
      message: `${warming ? "has just started, and" : "is running, but"} ${message}`,
      log: { task: task.metadata.name, attempt: attempts },
      next: remediesFor(task, "ProbeFailed", message),
    };
  }
  return unhealthy(reason, `cannot start: ${message}`, ...remediesFor(task, reason, message));
}
