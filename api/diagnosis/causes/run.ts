import { byText } from "../../../system/json.ts";
import { keyOf } from "../../objects/meta.ts";
import { inFileOrder } from "../../objects/order.ts";
import type { Pipeline } from "../../objects/pipeline.ts";
import { hasReason } from "../../objects/reasons.ts";
import { hasEnded, type Run, Runs } from "../../objects/run.ts";
import { displayNameOf, hasFinished, phaseOf, type Task } from "../../objects/task.ts";
import { edgesOf } from "../../objects/task/gate.ts";
import {
  command,
  type Finding,
  healthy,
  progressing,
  type RelatedObject,
  unhealthy,
} from "../finding.ts";
import type { Snapshot } from "../snapshot.ts";

export function examinePipeline(pipeline: Pipeline, snapshot: Snapshot): Finding {
  const { message, lastRun, nextRunAt } = pipeline.status;
  if (message !== undefined) return unhealthy("RunRefused", `cannot make its Run: ${message}`);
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

export function examineRun(run: Run, snapshot: Snapshot): Finding {
  const { phase, reason = phase, message = "" } = run.status;
  const tasks = inFileOrder(snapshot.tasksOf(run));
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
    const why = reason === "Stopped" ? "" : `: ${message}`;
    return { state: "Stopped", reason, message: `was stopped${why}`, next: [retry] };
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
  const unfinished = tasks.filter((task) => !hasFinished(task));
  const awaited = new Set(
    unfinished
      .filter(({ status }) => hasReason(status, "WaitingForDependency"))
      .flatMap(edgesOf)
      .filter(({ dependency }) => dependency.when !== "Ready")
      .flatMap(({ keys }) => keys),
  );
  return unfinished.filter(({ metadata }) => !awaited.has(keyOf(metadata)));
}
