import { isDeleting, keyOf } from "../../../api/objects/meta.ts";
import { type Cause, hasReason } from "../../../api/objects/reasons.ts";
import type { Run } from "../../../api/objects/run.ts";
import {
  displayNameOf,
  hasFinished,
  isStopRequested,
  phaseOf,
  type Task,
} from "../../../api/objects/task.ts";
import { edgesOf } from "../../../api/objects/task/gate.ts";
import { describeMasking, type Phase } from "../../../api/objects/task/status.ts";
import { millis } from "../../../api/schema/units.ts";

export interface Progress {
  status: Run["status"];
  stop: Task[];
}

/** It never ends by itself. */
export function isService(task: Task): boolean {
  return task.spec.restartPolicy === "Always";
}

export function deadlineOf({ spec, status }: Run): number {
  return spec.snapshot.timeout === undefined
    ? Infinity
    : Date.parse(status.startedAt ?? "") + millis(spec.snapshot.timeout);
}

/** Where a started Run stands, and which of its tasks have to be stopped. */
export function progressOf(run: Run, tasks: readonly Task[], now: number): Progress {
  const count = (phase: Phase): number => tasks.filter((task) => phaseOf(task) === phase).length;
  const counts = {
    completed: count("Completed"),
    failed: count("Failed"),
    skipped: count("Skipped"),
    stopped: count("Stopped"),
  };
  const unfinished = tasks.filter((task) => !hasFinished(task));
  const missing = tasks.length < (run.status.total ?? 0) || unfinished.some(isDeleting);
  const cutShort = cutShortBy(run, missing, unfinished.length > 0 && now >= deadlineOf(run));

  if (unfinished.length > 0) {
    const stop = cutShort !== undefined || onlyHelpersRemain(tasks, unfinished) ? unfinished : [];
    return {
      status: { ...run.status, ...counts, reason: cutShort?.reason, message: cutShort?.message },
      stop: stop.filter((task) => !isStopRequested(task)),
    };
  }
  return {
    status: {
      ...run.status,
      ...counts,
      ...(cutShort ?? resultOf(tasks)),
      finishedAt: new Date(now).toISOString(),
    },
    stop: [],
  };
}

/** Of an ended Run's tasks, those whose creation landed too late. One that a user has restarted is not among them. */
export function unfinishedIn(tasks: Iterable<Task>): Task[] {
  return Array.from(tasks).filter(
    (task) => task.metadata.generation === 1 && !hasFinished(task) && !isStopRequested(task),
  );
}

type RunResult = Pick<Run["status"], "phase"> & Partial<Cause>;

function cutShortBy(run: Run, missing: boolean, overdue: boolean): RunResult | undefined {
  if (overdue || hasReason(run.status, "DeadlineExceeded")) {
    return {
      phase: "Failed",
      reason: "DeadlineExceeded",
      message: `it ran past its timeout of ${run.spec.snapshot.timeout}`,
    };
  }
  if (isStopRequested(run)) {
    return { phase: "Stopped", reason: "Stopped", message: "it was stopped" };
  }
  return missing
    ? { phase: "Stopped", reason: "TaskDeleted", message: "one of its tasks was deleted" }
    : undefined;
}

/** A service that other steps depend on, such as a database for tests, is there only for them. */
function onlyHelpersRemain(tasks: readonly Task[], unfinished: readonly Task[]): boolean {
  if (!unfinished.every(isService)) return false;
  const needed = new Set(tasks.flatMap(edgesOf).flatMap(({ keys }) => keys));
  return unfinished.every((task) => needed.has(keyOf(task.metadata)));
}

function resultOf(tasks: readonly Task[]): RunResult {
  const names = (some: readonly Task[]): string =>
    some.slice(0, 3).map(displayNameOf).join(", ") +
    (some.length > 3 ? ` and ${some.length - 3} more` : "");
  const failed = tasks.filter(
    (task) => task.status.phase === "Failed" && task.spec.allowFailure !== true,
  );
  if (failed.length > 0) {
    return { phase: "Failed", reason: "TaskFailed", message: `${names(failed)} failed` };
  }
  const stopped = tasks.filter(
    (task) => task.status.phase === "Stopped" && (!isService(task) || tasks.every(isService)),
  );
  if (stopped.length > 0) {
    return { phase: "Stopped", reason: "TaskStopped", message: `${names(stopped)} was stopped` };
  }
  const masked = tasks.flatMap((task) =>
    (task.status.maskedOutputs ?? []).map((key) => `${displayNameOf(task)}.${key}`),
  );
  return { phase: "Completed", reason: undefined, message: describeMasking(masked) };
}
