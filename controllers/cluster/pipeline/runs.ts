import pLimit from "p-limit";
import type { Informer } from "../../../api/client/informer.ts";
import {
  controllerId,
  isDeleting,
  keyOf,
  refInNamespace,
  withCompleteCondition,
} from "../../../api/objects/meta.ts";
import { refNameOf } from "../../../api/objects/pipeline.ts";
import { PIPELINE_DEFAULTS } from "../../../api/objects/pipeline/spec.ts";
import { hasEnded, isRunByParent, type Run, Runs } from "../../../api/objects/run.ts";
import {
  hasFinished,
  isCurrent,
  isFinalStep,
  isService,
  isStopRequested,
  stopPatch,
  type Task,
  Tasks,
} from "../../../api/objects/task.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { ignoreErrors, isApiError } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf, type Loop } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import { managerKey, Reconciler, type Result } from "../../loop/reconciler.ts";
import { decisionsFor, isUndecided } from "./decide.ts";
import { deadlineOf, progressOf, unfinishedIn } from "./progress.ts";
import { RunPlan } from "./run-plan.ts";
import { RunWriter } from "./run-writer.ts";

const DECISIONS_AT_ONCE = 16;
/** A service step that is slow to come up changes nothing, so it has to be looked at. */
const LOOK_AT_SERVICES_MS = 10_000;

export const runRuns: Loop = (context, signal) => new RunController(context).run(signal);

/** Gives each Run its tasks, and ends it when they have ended. */
class RunController {
  readonly #context: Context;
  readonly #reconciler: Reconciler;
  readonly #runs: Informer<Run>;
  readonly #tasks: Informer<Task>;
  readonly #writer: RunWriter;
  readonly #goingIn: (pipelineId: string) => ReadonlySet<Run>;

  constructor(context: Context) {
    this.#context = context;
    this.#runs = informerOf(context, Runs);
    this.#tasks = informerOf(context, Tasks);
    this.#writer = new RunWriter(context, this.#tasks);
    this.#goingIn = this.#runs.index((run) => (hasEnded(run) ? undefined : controllerId(run)));
    const childrenOf = this.#runs.index((run) =>
      hasEnded(run) ? undefined : run.spec.parent?.uid,
    );
    const awaitedIn = this.#tasks.index((task) =>
      hasFinished(task) || isService(task) || isUndecided(task) ? undefined : controllerId(task),
    );
    const undecidedIn = this.#tasks.index((task) =>
      isUndecided(task) && !isFinalStep(task) ? controllerId(task) : undefined,
    );

    this.#reconciler = new Reconciler({
      ...context,
      reconcile: (key, signal) => this.#reconcile(key, signal),
    })
      .watch(this.#runs, (run) =>
        [run, ...this.#queuedBehind(run)].map(({ metadata }) => keyOf(metadata)),
      )
      .watch(this.#tasks, (task) =>
        Array.from(childrenOf(task.metadata.uid), ({ metadata }) => keyOf(metadata)),
      );
    // The end of a Run is acted on at once, and what a decision may wait for soon. Its counts, which mean rewriting it, only now and then.
    this.#tasks.onChange((after, before) => {
      const task = after ?? before;
      const key = task && managerKey(Runs)(task);
      if (task === undefined || key === undefined) return;
      const id = controllerId(task) ?? "";
      const size = this.#writer.countOf(id);
      const mayDecide =
        undecidedIn(id).size > 0 && (hasFinished(task) || task.status.ready === true);
      const afterMs = mayDecide ? size / 10 : Math.max(250, size);
      this.#reconciler.enqueue(key, awaitedIn(id).size === 0 ? 0 : afterMs);
    });
  }

  run(signal: AbortSignal): Promise<void> {
    return this.#reconciler.run(signal);
  }

  /** The unfinished Runs that its concurrencyPolicy is about. Only a queue spans branches. */
  #rivalsOf(run: Run): Run[] {
    const going = Array.from(this.#goingIn(controllerId(run) ?? ""));
    return run.spec.snapshot.concurrencyPolicy === "Queue"
      ? going
      : going.filter((other) => isSameRef(other, run));
  }

  /** The queued Runs that a change to `run` can concern: the first and the next after it, of all and of its branch. */
  #queuedBehind(run: Run): Run[] {
    const queued = Array.from(this.#goingIn(controllerId(run) ?? ""))
      .filter(({ status }) => status.phase === "Pending")
      .toSorted(byNumber);
    return [queued, queued.filter((other) => isSameRef(other, run))]
      .flatMap((line) => [line[0], line.find(({ spec }) => spec.number > run.spec.number)])
      .filter((each) => each !== undefined);
  }

  async #reconcile(key: string, signal: AbortSignal): Promise<Result> {
    const run = this.#runs.get(key);
    if (run === undefined || isDeleting(run)) return undefined;
    if (hasEnded(run)) return this.#writer.stop(unfinishedIn(this.#writer.tasksOf(run)));
    const { client, clock } = this.#context;
    if (await this.#isOrphaned(run)) {
      await ignoreErrors(["NotFound"], client.patch(Runs, run.metadata, stopPatch(run)));
      return undefined;
    }
    if (!isCurrent(run) || run.status.phase === "Pending") return this.#start(run, signal);

    const plan = new RunPlan(run);
    const tasks = this.#writer.tasksOf(run);
    const now = clock.date();
    const { status, stop } = progressOf(run, plan, tasks, now);
    if (status.phase !== "Running") await this.#writer.removeServices(run, plan);
    await this.#setStatus(run, status, signal);
    await this.#writer.stop(stop);
    if (status.phase !== "Running") return undefined;
    if (stop.length === 0) {
      await pLimit(DECISIONS_AT_ONCE).map(
        decisionsFor({ ...run, status }, plan, tasks),
        (decision) => this.#writer.decide(run, decision, signal),
      );
    }
    // A deadline that has passed since `now` has yet to be acted on.
    const waits = [
      deadlineOf(run) > now ? Math.max(1, deadlineOf(run) - clock.date()) : Infinity,
      plan.hasServices ? LOOK_AT_SERVICES_MS : Infinity,
    ];
    const againInMs = Math.min(...waits);
    return againInMs < Infinity ? { againInMs } : undefined;
  }

  /** Whether it is a child that has yet to be stopped, of a step that no longer waits for it. */
  async #isOrphaned(run: Run): Promise<boolean> {
    const { parent } = run.spec;
    if (parent === undefined || !isRunByParent(run) || isStopRequested(run)) return false;
    const hasLeft = (task: Task | undefined): boolean =>
      task?.metadata.uid !== parent.uid ||
      hasFinished(task) ||
      isStopRequested(task) ||
      isDeleting(task);
    const ref = refInNamespace(run, parent.name);
    // The cache may not have heard yet that the step was restarted.
    return hasLeft(this.#tasks.get(ref)) && hasLeft(await this.#context.client.find(Tasks, ref));
  }

  /** Starts a new Run, or the unfinished part of one that is retried. */
  async #start(run: Run, signal: AbortSignal): Promise<void> {
    const { client, clock } = this.#context;
    const observedGeneration = run.metadata.generation;
    const stopped = (reason: "Stopped" | "Superseded", message: string): Promise<void> =>
      this.#setStatus(
        run,
        { phase: "Stopped", reason, message, observedGeneration, finishedAt: timestamp(clock) },
        signal,
      );
    if (isStopRequested(run) && this.#mayWait(run)) return stopped("Stopped", "it was stopped");
    const { concurrencyPolicy = PIPELINE_DEFAULTS.concurrencyPolicy } = run.spec.snapshot;
    const going = this.#rivalsOf(run);
    const newer = going.find(({ spec }) => spec.number > run.spec.number);
    if (
      concurrencyPolicy === "Replace" &&
      observedGeneration > 1 &&
      newer !== undefined &&
      this.#mayWait(run)
    ) {
      return stopped(
        "Superseded",
        `it was not retried, since the newer ${newer.metadata.name} is going`,
      );
    }
    const ahead = going.filter(
      (other) =>
        other !== run && (other.spec.number < run.spec.number || other.status.phase === "Running"),
    );
    // Naming the nearest means that an ending changes the message of only one other Run.
    const nearest =
      ahead.toSorted(byNumber).findLast(({ spec }) => spec.number < run.spec.number) ?? ahead[0];
    if (concurrencyPolicy !== "Allow" && nearest !== undefined && this.#mayWait(run)) {
      if (concurrencyPolicy === "Replace") {
        for (const other of ahead.filter(
          (each) => byNumber(each, run) < 0 && !isStopRequested(each),
        )) {
          await ignoreErrors(
            ["NotFound"],
            client.patch(
              Runs,
              other.metadata,
              stopPatch(other, { [Annotation.replacedBy]: run.metadata.name }),
            ),
          );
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
      await this.#writer.start(run, signal);
      const total = this.#writer.tasksOf(run).length;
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
    return this.#writer.tasksOf(run).every(hasFinished);
  }

  async #setStatus(run: Run, given: Run["status"], signal: AbortSignal): Promise<void> {
    const status = withCompleteCondition(given);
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

function isSameRef({ spec: a }: Run, { spec: b }: Run): boolean {
  return refNameOf(a.snapshot, a.source) === refNameOf(b.snapshot, b.source);
}
