// What Deployments and DaemonSets share: revisions, frozen config, and replacing tasks slot by
// slot.

import type { Informer } from "../../../api/client/informer.ts";
import { withSharedVolumes } from "../../../api/client/shared-volumes.ts";
import { expansionOfReplicas, storedExpansionProblems } from "../../../api/objects/expansion.ts";
import { type ApiObject, isDeleting, keyOf } from "../../../api/objects/meta.ts";
import { isReady, phaseOf, type Task } from "../../../api/objects/task.ts";
import {
  DEFAULT_MIN_UPTIME_SECONDS,
  DEFAULT_PROGRESS_DEADLINE,
  type Revision,
} from "../../../api/objects/template.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { isApiError } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import { managerKey, Reconciler, type Result } from "../../loop/reconciler.ts";
import { Deadlines } from "./deadline.ts";
import { FrozenConfig } from "./frozen-config.ts";
import { crashingTask, describeCrashes, whyBlocked } from "./health.ts";
import { MinReadyTracker } from "./min-ready.ts";
import { planRollout } from "./plan.ts";
import {
  amendTarget,
  type RevisionHistory,
  rollBack,
  type RolloutStatus,
  targetOf,
} from "./revisions.ts";
import { type Blocked, blockingReason, isComplete, rolloutStatus, type Survey } from "./status.ts";
import { resolveTarget } from "./target.ts";
import { TaskWriter } from "./task-writer.ts";
import { type Workload, type WorkloadAdapter } from "./workload.ts";

/** One apply often changes config and then the template, and that should be one rollout. */
const CONFIG_SETTLES_MS = 300;
/** A revision that has failed is cleared once it has been whole for this long. */
const RECOVERED_MS = 60_000;
const UPTIME_CHECK_MS = 250;
const BLOCKED_CHECK_MS = 5000;

/** Keeps one task in each slot of a workload, and rolls changes out and back. */
export class RolloutController<W extends Workload> {
  readonly reconciler: Reconciler;
  readonly workloads: Informer<W>;
  readonly #context: Context;
  readonly #adapter: WorkloadAdapter<W>;
  readonly #config: FrozenConfig;
  readonly #writer: TaskWriter<W>;
  readonly #deadlines = new Deadlines();
  /** By key: since when a revision that failed has been whole. */
  readonly #wholeSince = new Map<string, number>();
  readonly #minReady = new MinReadyTracker();

  constructor(context: Context, adapter: WorkloadAdapter<W>) {
    this.#context = context;
    this.#adapter = adapter;
    this.#config = new FrozenConfig(context);
    this.workloads = informerOf(context, adapter.kind);
    this.#writer = new TaskWriter(context, adapter);
    const usersOf = this.workloads.index((workload) =>
      FrozenConfig.keysIn(workload, workload.spec.template),
    );
    const wakeUsers =
      (source: string) =>
      (object: ApiObject): undefined => {
        for (const user of usersOf(`${source}/${keyOf(object.metadata)}`)) {
          this.reconciler.enqueue(keyOf(user.metadata), CONFIG_SETTLES_MS);
        }
      };
    this.reconciler = new Reconciler({
      ...context,
      reconcile: (key, signal) => this.#reconcile(key, signal),
    })
      .watch(this.workloads)
      .watch(this.#writer.tasks, managerKey(adapter.kind))
      .watch(this.#writer.preflights, managerKey(adapter.kind))
      .watch(this.#config.secrets, wakeUsers("secrets"))
      .watch(this.#config.configMaps, wakeUsers("config"));
  }

  async #reconcile(key: string, signal: AbortSignal): Promise<Result> {
    const workload = this.workloads.get(key);
    if (workload === undefined || isDeleting(workload)) {
      this.#minReady.forget(key);
      this.#wholeSince.delete(key);
      this.#deadlines.forget(key);
      return undefined;
    }
    const { client, clock } = this.#context;
    const resolved = await resolveTarget(
      workload,
      this.#adapter.extras(workload),
      this.#config,
      clock,
    );
    const recorded = targetOf(resolved.history);
    if (recorded === undefined) return undefined;
    const marked = await withSharedVolumes(client, workload, recorded.template.spec);
    const target = { ...recorded, template: { ...recorded.template, spec: marked } };
    const survey = this.#survey(workload, target);
    const { history, blocked, leftMs } = this.#judge(workload, resolved.history, target, survey);

    const report = (cause: Blocked | undefined): Promise<void> => {
      const state = { ...survey, history, blocked: cause, overdue: leftMs <= 0 };
      const status = {
        ...rolloutStatus(workload.status, state, timestamp(clock)),
        ...resolved.observed,
        observedGeneration: workload.metadata.generation,
      };
      return this.#setStatus(workload, status, signal);
    };
    // A revision is on record before any task is made from it.
    if (history.revision !== workload.status.revision) return report(resolved.blocked);
    const [tooLarge] = storedExpansionProblems(
      expansionOfReplicas(target.template, survey.plan.slots),
    );
    if (tooLarge !== undefined) return report({ message: `it ${tooLarge.message}` });
    try {
      await this.#writer.markProved(survey.proved, signal);
      await this.#writer.apply(
        workload,
        { ...target, images: targetOf(history)?.images },
        survey.plan,
        signal,
      );
    } catch (error) {
      if (isApiError(error, "Forbidden", "Invalid")) await report({ message: error.message });
      throw error;
    }
    await report(resolved.blocked ?? blocked);
    const specs = [...this.#writer.tasksOf(workload), ...survey.preflights].map(({ spec }) => spec);
    await this.#config.prune(workload, [...history.revisions, ...specs]);

    const againInMs = Math.min(
      survey.isWatching ? UPTIME_CHECK_MS : Infinity,
      blocked || this.#wholeSince.has(key) ? BLOCKED_CHECK_MS : Infinity,
      leftMs > 0 ? leftMs : Infinity,
    );
    return againInMs < Infinity ? { againInMs } : undefined;
  }

  #survey(workload: W, target: Revision): Survey {
    const { minUptimeSeconds } = workload.spec;
    const allSlots = this.#adapter.slots(workload, target.template);
    const dormant = new Set(
      allSlots.filter((slot) => this.#adapter.dormant?.(workload, target.template, slot)),
    );
    const slots = allSlots.filter((slot) => !dormant.has(slot));
    const tasks = this.#writer
      .tasksOf(workload)
      .filter(({ metadata }) => !dormant.has(metadata.labels?.[Label.slot] ?? ""));
    const ofTarget = tasks.filter(
      (task) => !isDeleting(task) && task.metadata.labels?.[Label.revision] === target.hash,
    );

    const isMarked = ({ metadata }: Task): boolean =>
      metadata.annotations?.[Annotation.unproved] !== undefined;
    const unproved = ofTarget.filter((task) =>
      minUptimeSeconds === undefined ? target.outcome === undefined : isMarked(task),
    );
    const minUptimeMs = 1000 * (minUptimeSeconds ?? DEFAULT_MIN_UPTIME_SECONDS);
    const notYetStable = this.#minReady.review(
      keyOf(workload.metadata),
      unproved,
      minUptimeMs,
      this.#context.clock.now(),
    );
    const servesStill = tasks.some((task) => isReady(task) && !ofTarget.includes(task));
    const endedEarly = ofTarget.filter(
      (task) => servesStill && isMarked(task) && phaseOf(task) === "Completed",
    );
    const canStart = (slot: string): boolean =>
      this.#writer.preflightFor(workload, target, slot)?.status.phase === "Completed";
    const strategy = this.#adapter.strategy(workload, target.template, slots.length);
    return {
      plan: planRollout(slots, tasks, target.hash, strategy, {
        notYetStable: new Set([...notYetStable, ...endedEarly]),
        canStart,
      }),
      strategy,
      tasks,
      ofTarget,
      preflights: this.#writer.preflightsOf(workload, target),
      proved: ofTarget.filter((task) => isMarked(task) && isReady(task) && !notYetStable.has(task)),
      endedEarly,
      isWatching: notYetStable.size > 0,
    };
  }

  /** Records what the target's tasks show of it, and goes back if it has failed. */
  #judge(
    workload: W,
    given: RevisionHistory,
    target: Revision,
    survey: Survey,
  ): { history: RevisionHistory; blocked?: Blocked; leftMs: number } {
    const { plan, ofTarget, preflights } = survey;
    const newTasks = [...ofTarget, ...preflights];
    const images = target.images ?? newTasks.find(({ status }) => status.images)?.status.images;
    const history = amendTarget(given, { images });
    const complete = isComplete(survey);
    const { clock } = this.#context;
    const leftMs = this.#deadlines.timeLeft(workload, target, survey, clock.now());
    const crashing = history.override ? undefined : crashingTask(target, ofTarget, clock.date());
    const isInRelease = workload.metadata.annotations?.[Annotation.release] !== undefined;

    let failure = crashing && `because ${describeCrashes(crashing)}`;
    if (leftMs <= 0 && target.outcome === undefined) {
      failure ??= `after ${workload.spec.progressDeadline ?? DEFAULT_PROGRESS_DEADLINE} without progress: ${blockingReason(survey)}`;
    }
    const rolledBack =
      failure &&
      !isInRelease &&
      rollBack(history, `revision ${target.number} was rolled back ${failure}`);
    if (rolledBack) return { history: rolledBack, leftMs };

    const outcome = crashing
      ? "Failed"
      : this.#outcomeOf(workload, target, complete && plan.slots > 0);
    // With nothing to go back to, a task may well be crashing only until its database is up.
    const hasFailed = isInRelease && outcome === "Failed" && !complete;
    const culprit = ofTarget.find(({ status }) => status.history !== undefined);
    const blocked =
      hasFailed && culprit
        ? { message: describeCrashes(culprit), details: { task: culprit.metadata.name } }
        : whyBlocked(newTasks, survey.endedEarly);
    return { history: amendTarget(history, { outcome }), blocked, leftMs };
  }

  /** A task that keeps crashing is ready in between, so being whole for a moment clears no failure. */
  #outcomeOf({ metadata }: W, { outcome }: Revision, isWhole: boolean): Revision["outcome"] {
    const [key, now] = [keyOf(metadata), this.#context.clock.now()];
    const since = this.#wholeSince.get(key) ?? now;
    this.#wholeSince.delete(key);
    if (!isWhole) return outcome;
    if (outcome !== "Failed" || now - since >= RECOVERED_MS) return "Succeeded";
    this.#wholeSince.set(key, since);
    return outcome;
  }

  async #setStatus(workload: W, status: RolloutStatus, signal: AbortSignal): Promise<void> {
    if (sameJson(status, workload.status)) return;
    await this.workloads.caughtUp(
      await this.#context.client.updateStatus(this.#adapter.kind, workload, status),
      signal,
    );
    const source = { component: this.#adapter.kind.kind.toLowerCase() };
    const target = status.revisions?.at(-1);
    if (
      status.phase !== workload.status.phase &&
      (status.phase === "RolledBack" || status.phase === "Stalled")
    ) {
      await recordEvent(this.#context, source, workload, {
        type: "Warning",
        reason: status.phase,
        message: status.message ?? "",
      });
    } else if (status.revision !== workload.status.revision) {
      await recordEvent(this.#context, source, workload, {
        type: "Normal",
        reason: "RollingOut",
        message: `revision ${target?.number}: ${target?.cause}`,
      });
    }
  }
}
