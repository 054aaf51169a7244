import { byText } from "../../../system/json.ts";
import { keyOf } from "../../objects/meta.ts";
import { inFileOrder } from "../../objects/order.ts";
import type { Pipeline } from "../../objects/pipeline.ts";
import { hasReason } from "../../objects/reasons.ts";
import { hasEnded, type Run, Runs } from "../../objects/run.ts";
import {
  displayNameOf,
  hasFinished,
  isFinalStep,
  isService,
  phaseOf,
  type Task,
} from "../../objects/task.ts";
import { edgesOf } from "../../objects/task/gate.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import {
  command,
  type Finding,
  healthy,
  progressing,
  type RelatedObject,
  unhealthy,
} from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";

const MAX_SKIPS_SHOWN = 10;

export function examinePipeline(pipeline: Pipeline, snapshot: ClusterSnapshot): Finding {
  const { message, lastRun, nextRunAt } = pipeline.status;
  if (message !== undefined) return unhealthy("RunRefused", `cannot make its Run: ${message}`);
  const poll = snapshot
    .tasksOf(pipeline)
    .find((task) => task.metadata.labels?.[Label.poll] !== undefined);
  if (
    poll !== undefined &&
    (phaseOf(poll) === "Failed" || hasReason(poll.status, "Unschedulable", "ConfigMissing"))
  ) {
    return { ...unhealthy("PollFailed", "cannot poll its source"), related: [{ to: poll }] };
  }
  const run = snapshot.find(Runs, lastRun);
  if (run !== undefined) {
    return {
      ...healthy("LastRun", `last ran as ${lastRun}, which is ${run.status.phase}`),
      related: [{ to: run, message: `last ran as ${lastRun}` }],
    };
  }
  return {
    ...healthy(
      "NoRun",
      `has no Run${nextRunAt === undefined ? "" : `; one is due at ${nextRunAt}`}`,
    ),
    next: [command("Start one", pipeline, `start ${pipeline.metadata.name}`)],
  };
}

export function examineRun(run: Run, snapshot: ClusterSnapshot): Finding {
  const tasks = inFileOrder(snapshot.tasksOf(run));
  const finding = examineOutcome(run, tasks, snapshot);
  const skipped = tasks
    .filter(({ status }) => hasReason(status, "ConditionFalse"))
    .slice(0, MAX_SKIPS_SHOWN)
    .map((task) => `${displayNameOf(task)} was skipped: ${task.status.message}`);
  return { ...finding, details: [...(finding.details ?? []), ...skipped] };
}

function logOfFailedService(tasks: readonly Task[]): Finding["log"] {
  const service = tasks.find(
    (task) => isService(task) && task.status.history?.some((each) => !hasReason(each, "Stopped")),
  );
  const attempt = service?.status.history?.findLast((each) => !hasReason(each, "Stopped"))?.attempt;
  return service && attempt ? { task: service.metadata.name, attempt } : undefined;
}

function examineOutcome(run: Run, tasks: readonly Task[], snapshot: ClusterSnapshot): Finding {
  const { phase, reason = phase, message = "" } = run.status;
  if (reason === "TaskRefused") return unhealthy(reason, `cannot make its tasks: ${message}`);
  if (reason === "Queued") {
    const ahead = snapshot
      .all(Runs)
      .filter(
        (other) => other.spec.pipeline === run.spec.pipeline && other.status.phase === "Running",
      );
    return progressing(
      reason,
      message,
      ahead.map((to) => ({ to })),
    );
  }
  if (!hasEnded(run)) {
    return progressing("Running", phase === "Running" ? "is running" : "is starting", [
      ...failuresAmong(tasks, "is going to fail, because of"),
      ...lastToRun(tasks).map((to) => ({ to, message: `waits for ${displayNameOf(to)}` })),
    ]);
  }
  if (phase === "Completed") return healthy("Completed", "completed");
  if (reason === "TaskFailed") {
    return {
      ...unhealthy(reason, `failed: ${message}`),
      related: failuresAmong(tasks, "failed at"),
    };
  }

  const retry = command("Run what did not succeed again", run, `retry run/${run.metadata.name}`);
  if (phase === "Stopped") {
    const successor = run.metadata.annotations?.[Annotation.replacedBy];
    if (successor !== undefined && run.metadata.generation === 1) {
      return { state: "Stopped", reason, message: `was replaced by run/${successor}` };
    }
    const why = reason === "Stopped" ? "" : `: ${message}`;
    return { state: "Stopped", reason, message: `was stopped${why}`, next: [retry] };
  }
  if (reason === "ServiceFailed") {
    return { ...unhealthy(reason, `failed: ${message}`, retry), log: logOfFailedService(tasks) };
  }
  const cut = tasks.filter((task) => phaseOf(task) === "Stopped").map(displayNameOf);
  return {
    ...unhealthy(reason, `failed: ${message}`, { text: "Raise the pipeline's timeout." }, retry),
    details: cut.length === 0 ? [] : [`Unfinished by then: ${cut.slice(0, 10).join(", ")}`],
  };
}

/** The earliest first, since later ones may only be its echo. */
function failuresAmong(tasks: readonly Task[], words: string): RelatedObject[] {
  return tasks
    .filter((task) => phaseOf(task) === "Failed" && task.spec.allowFailure !== true)
    .toSorted((a, b) => byText(a.status.finishedAt ?? "", b.status.finishedAt ?? ""))
    .map((to) => ({ to, message: `${words} ${displayNameOf(to)}` }));
}

/** The unfinished tasks that no other is waiting for. The rest are reached through these. */
function lastToRun(tasks: readonly Task[]): Task[] {
  const left = tasks.filter((task) => !hasFinished(task));
  const unfinished = left.every(isFinalStep) ? left : left.filter((task) => !isFinalStep(task));
  const awaited = new Set(
    unfinished
      .filter(({ status }) => hasReason(status, "WaitingForDependency"))
      .flatMap(edgesOf)
      .filter(({ dependency }) => dependency.when !== "Ready")
      .flatMap(({ keys }) => keys),
  );
  return unfinished.filter(({ metadata }) => !awaited.has(keyOf(metadata)));
}
