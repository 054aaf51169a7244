// What Deployments and DaemonSets share: revisions, frozen config, and replacing tasks slot by
// slot.

import pLimit from "p-limit";
import type { Informer } from "../../../api/client/informer.ts";
import type { Kind } from "../../../api/objects/definition.ts";
import { expansionOfReplicas, storedExpansionProblems } from "../../../api/objects/expansion.ts";
import {
  type ApiObject,
  controllerId,
  isDeleting,
  keyOf,
  ownedBy,
  ownerId,
  refInNamespace,
} from "../../../api/objects/meta.ts";
import { describeConfigProblem } from "../../../api/objects/reasons.ts";
import { isCurrent, type Task, Tasks } from "../../../api/objects/task.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import {
  DEFAULT_PROGRESS_DEADLINE,
  type Revision,
  type Template,
} from "../../../api/objects/template.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { millis } from "../../../api/schema/units.ts";
import { ignoreErrors, isApiError } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { sha256 } from "../../../system/digest.ts";
import { canonicalJson, sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import { managerKey, Reconciler, type Result } from "../../loop/reconciler.ts";
import { FrozenConfig } from "./frozen-config.ts";
import { MIN_READY_MS, MinReadyTracker } from "./min-ready.ts";
import { planRollout, type RolloutPlan, type UpdateStrategy } from "./plan.ts";
import {
  resolveTargetRevision,
  type RevisionHistory,
  rollBack,
  type RolloutStatus,
  targetOf,
  withOutcome,
} from "./revisions.ts";
import { type Blocked, blockingReason, isComplete, rolloutStatus } from "./status.ts";

export interface Workload extends ApiObject {
  spec: { template: Template; progressDeadline?: string };
  status: RolloutStatus;
}

/** What tells a Deployment from a DaemonSet. */
export interface WorkloadAdapter<W extends Workload> {
  kind: Kind<W>;
  /** The label that names the workload on its tasks. */
  label: string;
  /** Fields outside the template that its tasks are made from. */
  extras(workload: W): unknown;
  slots(workload: W, template: Template): string[];
  /** A slot that is left as it is, and not counted, for now. */
  dormant?(workload: W, template: Template, slot: string): boolean;
  strategy(workload: W, template: Template, slots: number): UpdateStrategy;
  /** Makes whatever else the slot needs, and returns its task's spec. */
  prepare(workload: W, template: Template, slot: string): Promise<TaskSpec>;
}

/** One apply often changes config and then the template, and that should be one rollout. */
const CONFIG_SETTLES_MS = 300;

/** Keeps one task in each slot of a workload, and rolls changes out and back. */
export class RolloutController<W extends Workload> {
  readonly reconciler: Reconciler;
  readonly workloads: Informer<W>;
  readonly #context: Context;
  readonly #adapter: WorkloadAdapter<W>;
  readonly #config: FrozenConfig;
  readonly #tasks: Informer<Task>;
  readonly #tasksOf: (owner: string) => ReadonlySet<Task>;
  /** By key: the best that the current rollout has done, and when. A new leader starts afresh. */
  readonly #progress = new Map<string, { rollout: string; ready: number; at: number }>();

  readonly #minReady = new MinReadyTracker();

  constructor(context: Context, adapter: WorkloadAdapter<W>) {
    this.#context = context;
    this.#adapter = adapter;
    this.#config = new FrozenConfig(context);
    this.workloads = informerOf(context, adapter.kind);
    this.#tasks = informerOf(context, Tasks, { labelSelector: adapter.label });
    this.#tasksOf = this.#tasks.index((task) => controllerId(task));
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
      .watch(this.#tasks, managerKey(adapter.kind))
      .watch(this.#config.secrets, wakeUsers("secrets"))
      .watch(this.#config.configMaps, wakeUsers("config"));
  }

  async #reconcile(key: string, signal: AbortSignal): Promise<Result> {
    const workload = this.workloads.get(key);
    if (workload === undefined || isDeleting(workload)) {
      this.#minReady.forget(key);
      return void this.#progress.delete(key);
    }
    const { clock } = this.#context;
    const { history: resolved, observedConfig, blocked } = await this.#resolveTarget(workload);
    const target = targetOf(resolved);
    if (target === undefined) return undefined;

    const owned = Array.from(this.#tasksOf(ownerId(workload)));
    const allSlots = this.#adapter.slots(workload, target.template);
    const dormant = new Set(
      allSlots.filter((slot) => this.#adapter.dormant?.(workload, target.template, slot)),
    );
    const slots = allSlots.filter((slot) => !dormant.has(slot));
    const tasks = owned.filter(({ metadata }) => !dormant.has(metadata.labels?.[Label.slot] ?? ""));
    const unproved = tasks.filter(
      ({ metadata }) =>
        target.outcome === undefined && metadata.labels?.[Label.revision] === target.hash,
    );
    const notYetStable = this.#minReady.review(key, unproved, clock.now());
    const strategy = this.#adapter.strategy(workload, target.template, slots.length);
    const plan = planRollout(slots, tasks, target.hash, strategy, notYetStable);
    const complete = isComplete({ plan, slots: slots.length, tasks });
    const leftMs = this.#timeLeft(workload, target, plan, complete);
    const overdue = !complete && leftMs <= 0;
    const failure = `revision ${target.number} was rolled back after ${workload.spec.progressDeadline ?? DEFAULT_PROGRESS_DEADLINE} without progress: ${blockingReason(plan)}`;
    const rolledBack =
      overdue && target.outcome === undefined ? rollBack(resolved, failure) : undefined;
    // With no slots, a revision has proved nothing.
    const history =
      rolledBack ?? (complete && slots.length > 0 ? withOutcome(resolved, "Succeeded") : resolved);

    const report = (cause: Blocked | undefined): RolloutStatus => ({
      ...rolloutStatus(
        workload.status,
        { history, plan, slots: slots.length, tasks, blocked: cause, overdue },
        timestamp(clock),
      ),
      observedConfig,
      observedGeneration: workload.metadata.generation,
    });
    // A revision is on record before any task is made from it.
    if (history.revision !== workload.status.revision) {
      return this.#setStatus(workload, report(blocked), signal);
    }
    const [tooLarge] = storedExpansionProblems(expansionOfReplicas(target.template, slots.length));
    if (tooLarge !== undefined) {
      return this.#setStatus(workload, report({ message: `it ${tooLarge.message}` }), signal);
    }
    try {
      await this.#applyPlan(workload, target, plan, signal);
    } catch (error) {
      if (isApiError(error, "Forbidden", "Invalid")) {
        await this.#setStatus(workload, report({ message: error.message }), signal);
      }
      throw error;
    }
    await this.#setStatus(workload, report(blocked), signal);
    await this.#config.prune(workload, [...history.revisions, ...owned.map(({ spec }) => spec)]);
    if (notYetStable.size > 0) return { againInMs: MIN_READY_MS / 4 };
    return complete || overdue ? undefined : { againInMs: leftMs };
  }

  /** Works out which revision should run, and makes the copies of its config. */
  async #resolveTarget(workload: W): Promise<{
    history: RevisionHistory;
    observedConfig: Record<string, string>;
    blocked?: Blocked;
  }> {
    const {
      spec: { template },
      metadata: { annotations },
      status,
    } = workload;
    let survey = await this.#config.survey(workload, template, false);
    if (!isCurrent(workload) || !sameJson(survey.versions, status.observedConfig)) {
      survey = await this.#config.survey(workload, template, true);
    }
    const observedConfig = survey.versions;
    if (survey.missing !== undefined && status.revisions !== undefined) {
      const { revision, revisions, override, observedUndo } = status;
      return {
        history: { revision, revisions, override, observedUndo },
        observedConfig,
        blocked: {
          message: describeConfigProblem(survey.missing),
          details: { config: survey.missing },
        },
      };
    }
    const hash = sha256(
      canonicalJson([
        template,
        this.#adapter.extras(workload),
        survey.copies,
        annotations?.[Annotation.restart],
      ]),
    ).slice(0, 8);
    const frozenConfig = Object.keys(survey.copies).length > 0 ? survey.copies : undefined;
    const history = resolveTargetRevision(
      status,
      { hash, template, frozenConfig, createdAt: timestamp(this.#context.clock) },
      annotations?.[Annotation.undo],
    );
    if (history.revision === hash) await survey.freeze();
    return { history, observedConfig };
  }

  #timeLeft({ metadata, spec }: W, target: Revision, plan: RolloutPlan, complete: boolean): number {
    const now = this.#context.clock.now();
    const rollout = `${metadata.uid} ${target.number} ${metadata.generation}`;
    const known = this.#progress.get(keyOf(metadata));
    const progress =
      known?.rollout === rollout && plan.updatedReady <= known.ready
        ? known
        : { rollout, ready: plan.updatedReady, at: now };
    if (complete) this.#progress.delete(keyOf(metadata));
    else this.#progress.set(keyOf(metadata), progress);
    return progress.at + millis(spec.progressDeadline ?? DEFAULT_PROGRESS_DEADLINE) - now;
  }

  /** Returns only once the cache shows these writes, so that the next plan does not repeat them. */
  async #applyPlan(
    workload: W,
    target: Revision,
    plan: RolloutPlan,
    signal: AbortSignal,
  ): Promise<void> {
    const { client } = this.#context;
    const limit = pLimit(32);
    await limit.map(plan.remove, async ({ metadata }) => {
      await ignoreErrors(["NotFound"], client.delete(Tasks, metadata));
      await this.#tasks.caughtUp(
        () =>
          this.#tasks.get(metadata)?.metadata.uid !== metadata.uid ||
          this.#tasks.get(metadata)?.metadata.deletionTimestamp !== undefined,
        signal,
      );
    });
    await limit.map(plan.create, async ({ slot, replacing }) => {
      const { name } = workload.metadata;
      const suffix =
        replacing === undefined
          ? target.hash
          : sha256(target.hash + replacing.metadata.uid).slice(0, 8);
      const ref = refInNamespace(workload, `${name}-${slot}-${suffix}`);
      // A task of this name is terminating; its deletion requeues us.
      if (this.#tasks.get(ref)?.metadata.ownerReferences?.[0]?.uid === workload.metadata.uid) {
        return;
      }
      const labels = {
        ...target.template.metadata?.labels,
        [this.#adapter.label]: name,
        [Label.slot]: slot,
        [Label.revision]: target.hash,
      };
      const metadata = {
        ...ref,
        labels,
        annotations: target.template.metadata?.annotations,
        ownerReferences: [ownedBy(workload)],
      };
      const spec = {
        ...(await this.#adapter.prepare(workload, target.template, slot)),
        frozenConfig: target.frozenConfig,
      };
      await this.#tasks.caughtUp(await client.create(Tasks, { metadata, spec }), signal);
    });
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
