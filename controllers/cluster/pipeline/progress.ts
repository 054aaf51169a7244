import { isDeleting, keyOf } from "../../../api/objects/meta.ts";
import { type Cause, hasReason } from "../../../api/objects/reasons.ts";
import { type Run, skipsFinally } from "../../../api/objects/run.ts";
import {
  displayNameOf,
  hasFinished,
  isFinalStep,
  isService,
  isStopRequested,
  phaseOf,
  type Task,
} from "../../../api/objects/task.ts";
import { edgesOf } from "../../../api/objects/task/gate.ts";
import { describeMasking, type Phase } from "../../../api/objects/task/status.ts";
import { millis } from "../../../api/schema/units.ts";
import { type RunPlan, StepTasks } from "./run-plan.ts";
import { serviceFailureAmong } from "./service-steps.ts";

export interface Progress {
  status: Run["status"];
  stop: Task[];
}

export function deadlineOf({ spec, status }: Run): number {
  return spec.snapshot.timeout === undefined
    ? Infinity
    : Date.parse(status.startedAt ?? "") + millis(spec.snapshot.timeout);
}

/** Where a started Run stands, and which of its tasks have to be stopped. */
export function progressOf(run: Run, plan: RunPlan, tasks: readonly Task[], now: number): Progress {
  const count = (phase: Phase): number => tasks.filter((task) => phaseOf(task) === phase).length;
  const checkout = tasks.find(({ spec }) => spec.job?.checkout !== undefined);
  const counted = {
    ...run.status,
    total: Math.max(run.status.total ?? 0, tasks.length),
    completed: count("Completed"),
    failed: count("Failed"),
    skipped: count("Skipped"),
    stopped: count("Stopped"),
    commit: checkout?.status.outputs?.["commit"] || undefined,
  };
  const ended = (result: RunResult): Progress => ({
    status: { ...counted, ...result, result: undefined, finishedAt: new Date(now).toISOString() },
    stop: [],
  });
  const going = (cause: Partial<Cause> | undefined, stop: readonly Task[]): Progress => ({
    status: { ...counted, reason: cause?.reason, message: cause?.message },
    stop: stop.filter((task) => !isStopRequested(task)),
  });

  const finals = tasks.filter(isFinalStep);
  if (run.status.result !== undefined) {
    const left = finals.filter((task) => !hasFinished(task));
    if (left.length > 0) {
      return {
        status: counted,
        stop: skipsFinally(run) ? left.filter((task) => !isStopRequested(task)) : [],
      };
    }
    const ofFinals = resultOf(finals);
    const isSpoilt = run.status.result === "Completed" && ofFinals.phase !== "Completed";
    return ended(isSpoilt ? ofFinals : { phase: run.status.result });
  }

  const main = tasks.filter((task) => !isFinalStep(task));
  const unfinished = main.filter((task) => !hasFinished(task));
  const byStep = new StepTasks(main);
  const missing =
    unfinished.some(isDeleting) ||
    Array.from(plan.steps.values()).some(
      (planned) => !planned.isFinal && byStep.lacksAnyOf(planned),
    );
  const cutShort =
    cutShortBy(run, missing, unfinished.length > 0 && now >= deadlineOf(run)) ??
    failedBy(serviceFailureAmong(unfinished, now));
  if (unfinished.length > 0) {
    return going(
      cutShort,
      cutShort !== undefined || onlyHelpersRemain(main, unfinished) ? unfinished : [],
    );
  }
  const { phase, ...cause } = cutShort ?? resultOf(main);
  if (finals.length === 0) return ended({ phase, ...cause });
  // The result is on record before any `finally` step is told of it.
  return { status: { ...going(cause, []).status, result: phase }, stop: [] };
}

function failedBy(cause: Cause | undefined): RunResult | undefined {
  return cause && { phase: "Failed", ...cause };
}

/** Of an ended Run's tasks, those whose creation landed too late. One that a user has restarted is not among them. */
export function unfinishedIn(tasks: Iterable<Task>): Task[] {
  return Array.from(tasks).filter(
    (task) => task.metadata.generation === 1 && !hasFinished(task) && !isStopRequested(task),
  );
}

type RunResult = { phase: NonNullable<Run["status"]["result"]> } & Partial<Cause>;

function cutShortBy(run: Run, missing: boolean, overdue: boolean): RunResult | undefined {
  if (hasReason(run.status, "ServiceFailed")) {
    return { phase: "Failed", reason: "ServiceFailed", message: run.status.message };
  }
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
