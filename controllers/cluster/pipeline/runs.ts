import pLimit from "p-limit";
import type { Informer } from "../../../api/client/informer.ts";
import { expansionOfPipeline, storedExpansionProblems } from "../../../api/objects/expansion.ts";
import {
  isDeleting,
  keyOf,
  controllerId,
  controllerOf,
  ownerId,
} from "../../../api/objects/meta.ts";
import { PIPELINE_DEFAULTS } from "../../../api/objects/pipeline/spec.ts";
import { hasEnded, type Run, Runs } from "../../../api/objects/run.ts";
import {
  hasFinished,
  isCurrent,
  isStopRequested,
  restartPatch,
  stopPatch,
  type Task,
  Tasks,
} from "../../../api/objects/task.ts";
import { inDependencyOrder } from "../../../api/objects/task/order.ts";
import { Volumes } from "../../../api/objects/volume.ts";
import { invalid, isApiError, ignoreErrors } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf, type Loop } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import { managerKey, type Result, Reconciler } from "../../loop/reconciler.ts";
import { deadlineOf, isService, progressOf, unfinishedIn } from "./progress.ts";
import { tasksOf, workspaceOf } from "./run-tasks.ts";

const WRITES_AT_ONCE = 32;

export const runRuns: Loop = (context, signal) => new RunController(context).run(signal);

/** Gives each Run its tasks, and ends it when they have ended. */
class RunController {
  readonly #context: Context;
  readonly #reconciler: Reconciler;
  readonly #runs: Informer<Run>;
  readonly #tasks: Informer<Task>;
  readonly #tasksOf: (runId: string) => ReadonlySet<Task>;
  readonly #goingIn: (pipelineId: string) => ReadonlySet<Run>;

  constructor(context: Context) {
    this.#context = context;
    this.#runs = informerOf(context, Runs);
    this.#tasks = informerOf(context, Tasks);
    this.#tasksOf = this.#tasks.index((task) => controllerId(task));
    this.#goingIn = this.#runs.index((run) => (hasEnded(run) ? undefined : controllerId(run)));
    const awaitedIn = this.#tasks.index((task) =>
      hasFinished(task) || isService(task) ? undefined : controllerId(task),
    );

    this.#reconciler = new Reconciler({
      ...context,
      reconcile: (key, signal) => this.#reconcile(key, signal),
    })
      .watch(this.#runs, (run) =>
        [run, ...this.#queuedBehind(run)].map(({ metadata }) => keyOf(metadata)),
      )
      .watch(this.#tasks, () => undefined);
    // The end of a Run is acted on at once. Its counts, which mean rewriting it, only now and then.
    this.#tasks.onChange((after, before) => {
      const task = after ?? before;
      const key = task && managerKey(Runs)(task);
      const id = (task && controllerId(task)) ?? "";
      if (key !== undefined) {
        this.#reconciler.enqueue(
          key,
          awaitedIn(id).size === 0 ? 0 : Math.max(250, this.#tasksOf(id).size),
        );
      }
    });
  }

  run(signal: AbortSignal): Promise<void> {
    return this.#reconciler.run(signal);
  }

  /** The queued Runs that a change to `run` can concern: the first, and the one that is next after it. */
  #queuedBehind(run: Run): Run[] {
    const queued = Array.from(this.#goingIn(controllerId(run) ?? ""))
      .filter(({ status }) => status.phase === "Pending")
      .toSorted(byNumber);
    return [queued[0], queued.find(({ spec }) => spec.number > run.spec.number)].filter(
      (each) => each !== undefined,
    );
  }

  async #reconcile(key: string, signal: AbortSignal): Promise<Result> {
    const run = this.#runs.get(key);
    if (run === undefined || isDeleting(run)) return undefined;
    if (hasEnded(run)) return this.#stop(unfinishedIn(this.#tasksOf(ownerId(run))));
    if (!isCurrent(run) || run.status.phase === "Pending") return this.#start(run, signal);

    const { clock } = this.#context;
    const { status, stop } = progressOf(run, Array.from(this.#tasksOf(ownerId(run))), clock.date());
    await this.#setStatus(run, status, signal);
    await this.#stop(stop);
    const left = deadlineOf(run) - clock.date();
    return status.phase === "Running" && left > 0 && left < Infinity
      ? { againInMs: left }
      : undefined;
  }

  async #stop(tasks: readonly Task[]): Promise<void> {
    // Those that have not started go first, or they would start as the others are stopped.
    const ordered = tasks.toSorted(
      (a, b) => Number(a.status.phase !== "Pending") - Number(b.status.phase !== "Pending"),
    );
    await pLimit(WRITES_AT_ONCE).map(ordered, (task) =>
      ignoreErrors(["NotFound"], this.#context.client.patch(Tasks, task.metadata, stopPatch(task))),
    );
  }

  /** Starts a new Run, or the unfinished part of one that is retried. */
  async #start(run: Run, signal: AbortSignal): Promise<void> {
    const { client, clock } = this.#context;
    const observedGeneration = run.metadata.generation;
    if (isStopRequested(run) && this.#mayWait(run)) {
      return this.#setStatus(
        run,
        {
          phase: "Stopped",
          reason: "Stopped",
          message: "it was stopped",
          observedGeneration,
          finishedAt: timestamp(clock),
        },
        signal,
      );
    }
    const { concurrencyPolicy = PIPELINE_DEFAULTS.concurrencyPolicy } = run.spec.snapshot;
    const ahead = Array.from(this.#goingIn(controllerId(run) ?? "")).filter(
      (other) =>
        other !== run && (other.spec.number < run.spec.number || other.status.phase === "Running"),
    );
    // Naming the nearest means that an ending changes the message of only one other Run.
    const nearest =
      ahead.toSorted(byNumber).findLast(({ spec }) => spec.number < run.spec.number) ?? ahead[0];
    if (concurrencyPolicy !== "Allow" && nearest !== undefined && this.#mayWait(run)) {
      if (concurrencyPolicy === "Replace") {
        for (const other of ahead.filter((each) => !isStopRequested(each))) {
          await ignoreErrors(["NotFound"], client.patch(Runs, other.metadata, stopPatch(other)));
        }
      }
      return this.#setStatus(
        run,
        {
          phase: "Pending",
          reason: "Queued",
          message: `waits for ${nearest.metadata.name} to end`,
          observedGeneration,
        },
        signal,
      );
    }
    const startedAt = timestamp(clock);
    try {
      const total = await this.#makeTasks(run, signal);
      await this.#setStatus(
        run,
        { phase: "Running", startedAt, total, completed: 0, observedGeneration },
        signal,
      );
    } catch (error) {
      if (!isApiError(error, "Forbidden", "Invalid", "RequestEntityTooLarge")) throw error;
      const refusal = { reason: "TaskRefused", message: error.message, observedGeneration };
      // A right may yet be granted, but a Run's spec never changes.
      if (error.reason !== "Forbidden") {
        return this.#setStatus(
          run,
          { ...refusal, phase: "Failed", startedAt, finishedAt: startedAt },
          signal,
        );
      }
      await this.#setStatus(run, { ...refusal, phase: "Pending" }, signal);
      throw error;
    }
  }

  /** A Run whose start was interrupted already has tasks going, and must finish starting. */
  #mayWait(run: Run): boolean {
    return Array.from(this.#tasksOf(ownerId(run))).every(hasFinished);
  }

  async #makeTasks(run: Run, signal: AbortSignal): Promise<number> {
    const { client } = this.#context;
    const { name, uid, generation } = run.metadata;
    const tooLarge = storedExpansionProblems(
      expansionOfPipeline(run.spec.snapshot, run.spec.variables),
    );
    if (tooLarge.length > 0) throw invalid(Runs.kind, name, tooLarge);
    const workspace = workspaceOf(run);
    if (
      workspace !== undefined &&
      !(await ignoreErrors(["AlreadyExists"], client.create(Volumes, workspace)))
    ) {
      const existing = await client.get(Volumes, {
        namespace: workspace.metadata.namespace,
        name: workspace.metadata.name ?? "",
      });
      if (controllerOf(existing)?.uid !== uid) {
        throw new Error(`volume ${existing.metadata.name} belongs to something else`);
      }
    }
    const existing = Array.from(this.#tasksOf(ownerId(run)));
    const token = restartPatch(`retry ${generation - 1}`);
    for (const task of generation > 1
      ? inDependencyOrder(
          existing.filter((each) => hasFinished(each) && each.status.phase !== "Completed"),
        )
      : []) {
      await this.#tasks.caughtUp(await client.patch(Tasks, task.metadata, token), signal);
    }

    const drafts = tasksOf(run);
    const names = new Set(existing.map(({ metadata }) => metadata.name));
    // With a parallelism, the order in which they appear is the order in which they start.
    const limit = pLimit(run.spec.snapshot.parallelism === undefined ? WRITES_AT_ONCE : 1);
    const missing = drafts.filter(({ metadata }) => !names.has(metadata.name));
    await limit
      .map(missing, (draft) => client.create(Tasks, draft))
      .finally(() => limit.clearQueue());
    await this.#tasks.caughtUp(() => this.#tasksOf(ownerId(run)).size >= drafts.length, signal);
    return drafts.length;
  }

  async #setStatus(run: Run, status: Run["status"], signal: AbortSignal): Promise<void> {
    if (sameJson(status, run.status)) return;
    await this.#runs.caughtUp(await this.#context.client.updateStatus(Runs, run, status), signal);
    const { phase, message = `it ${phase === "Running" ? "started" : "completed"}` } = status;
    if (phase === run.status.phase || phase === "Pending") return;
    await recordEvent(this.#context, { component: "pipeline" }, run, {
      type: phase === "Failed" ? "Warning" : "Normal",
      reason: phase === "Running" ? "Started" : phase,
      message,
    });
  }
}

function byNumber(a: Run, b: Run): number {
  return a.spec.number - b.spec.number;
}
