import pLimit from "p-limit";
import { Informer } from "../../../api/client/informer.ts";
import {
  controllerId,
  isDeleting,
  ownedBy,
  ownerId,
  refInNamespace,
} from "../../../api/objects/meta.ts";
import {
  hasFailedForGood,
  phaseOf,
  preflightMetadata,
  type Task,
  Tasks,
} from "../../../api/objects/task.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import type { Revision } from "../../../api/objects/template.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sha256 } from "../../../system/digest.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import type { RolloutPlan } from "./plan.ts";
import { specFor, type Workload, type WorkloadAdapter } from "./workload.ts";

const WRITES_AT_ONCE = 32;
/** Its own slot's task comes first, and that one's room is nearly always enough. */
const MAX_REPLACED = 20;
/** A preflight that has failed is made again after this long, in case its cause has passed. */
const RETRY_PREFLIGHT_MS = 15_000;

/** A workload's tasks and preflights. Each write returns once the cache shows it, so that the next plan does not repeat it. */
export class TaskWriter<W extends Workload> {
  readonly tasks: Informer<Task>;
  readonly preflights: Informer<Task>;
  readonly #context: Context;
  readonly #adapter: WorkloadAdapter<W>;
  readonly #tasksOf: (owner: string) => ReadonlySet<Task>;
  readonly #preflightsOf: (owner: string) => ReadonlySet<Task>;
  /** When each preflight was first seen to have failed. */
  readonly #failedAt = new WeakMap<Task, number>();

  constructor(context: Context, adapter: WorkloadAdapter<W>) {
    this.#context = context;
    this.#adapter = adapter;
    this.tasks = informerOf(context, Tasks, { labelSelector: adapter.label });
    this.preflights = informerOf(context, Tasks, { labelSelector: Label.preflight });
    this.#tasksOf = this.tasks.index((task) => controllerId(task));
    this.#preflightsOf = this.preflights.index((task) => controllerId(task));
  }

  tasksOf(workload: W): Task[] {
    return Array.from(this.#tasksOf(ownerId(workload)));
  }

  /** Those of the target revision. */
  preflightsOf(workload: W, { hash }: Revision): Task[] {
    return Array.from(this.#preflightsOf(ownerId(workload))).filter(
      (task) => !isDeleting(task) && task.metadata.labels?.[Label.revision] === hash,
    );
  }

  preflightFor(workload: W, revision: Revision, slot: string): Task | undefined {
    const task = this.preflights.get(
      refInNamespace(workload, preflightName(workload, revision, slot)),
    );
    return task && controllerId(task) === ownerId(workload) && !isDeleting(task) ? task : undefined;
  }

  async apply(
    workload: W,
    target: Revision,
    plan: RolloutPlan,
    signal: AbortSignal,
  ): Promise<void> {
    const limit = pLimit(WRITES_AT_ONCE);
    await limit.map(plan.remove, (task) => this.#remove(this.tasks, task, signal));
    await limit.map(plan.create, (each) => this.#create(workload, target, each, signal));
    await limit.map(this.#spentPreflights(workload, target, plan), (task) =>
      this.#remove(this.preflights, task, signal),
    );
    await limit.map(plan.preflight, (each) =>
      this.#createPreflight(workload, target, each, signal),
    );
  }

  /** From now on Services treat these as they do any other task. */
  async markProved(tasks: readonly Task[], signal: AbortSignal): Promise<void> {
    for (const { metadata } of tasks) {
      const patch = {
        metadata: { uid: metadata.uid, annotations: { [Annotation.unproved]: null } },
      };
      const written = await ignoreErrors(
        ["NotFound"],
        this.#context.client.patch(Tasks, metadata, patch),
      );
      if (written !== undefined) await this.tasks.caughtUp(written, signal);
    }
  }

  /** One that has passed stays until its slot has its new task, which is then started on the same node. */
  #spentPreflights(workload: W, target: Revision, plan: RolloutPlan): Task[] {
    const now = this.#context.clock.now();
    const wanted = new Set(plan.preflight.map(({ slot }) => slot));
    const own = this.tasksOf(workload);
    const isOver =
      own.length > 0 && own.every((task) => task.metadata.labels?.[Label.revision] === target.hash);
    return Array.from(this.#preflightsOf(ownerId(workload))).filter((task) => {
      const { [Label.revision]: hash, [Label.slot]: slot = "" } = task.metadata.labels ?? {};
      if (isDeleting(task)) return false;
      if (hash !== target.hash || isOver || plan.slots === 0) return true;
      if (phaseOf(task) === "Completed") return false;
      if (!wanted.has(slot)) return true;
      if (!hasFailedForGood(task)) return phaseOf(task) === "Failed" || phaseOf(task) === "Stopped";
      this.#failedAt.set(task, this.#failedAt.get(task) ?? now);
      return now - (this.#failedAt.get(task) ?? now) >= RETRY_PREFLIGHT_MS;
    });
  }

  async #remove(cache: Informer<Task>, { metadata }: Task, signal: AbortSignal): Promise<void> {
    await ignoreErrors(["NotFound"], this.#context.client.delete(Tasks, metadata));
    await cache.caughtUp(() => {
      const cached = cache.get(metadata);
      return cached?.metadata.uid !== metadata.uid || isDeleting(cached);
    }, signal);
  }

  async #create(
    workload: W,
    target: Revision,
    { slot, replacing }: RolloutPlan["create"][number],
    signal: AbortSignal,
  ): Promise<void> {
    const { name } = workload.metadata;
    const suffix =
      replacing === undefined
        ? target.hash
        : sha256(target.hash + replacing.metadata.uid).slice(0, 8);
    const ref = refInNamespace(workload, `${name}-${slot}-${suffix}`);
    // A task of this name is terminating; its deletion requeues us.
    if (this.tasks.get(ref)?.metadata.ownerReferences?.[0]?.uid === workload.metadata.uid) return;
    const { labels, annotations } = target.template.metadata ?? {};
    const isUnproved = workload.spec.minUptimeSeconds !== undefined && target.outcome === undefined;
    const { [Annotation.release]: release, [Annotation.routedPorts]: ports } =
      workload.metadata.annotations ?? {};
    const checkedOn = this.preflightFor(workload, target, slot)?.status.nodeName;
    const metadata = {
      ...ref,
      labels: {
        ...labels,
        [this.#adapter.label]: name,
        [Label.slot]: slot,
        [Label.revision]: target.hash,
      },
      annotations: {
        ...annotations,
        ...(isUnproved && { [Annotation.unproved]: "true" }),
        ...(release && ports && { [Annotation.routedPorts]: ports }),
        ...(checkedOn && { [Annotation.preferNode]: checkedOn }),
      },
      ownerReferences: [ownedBy(workload)],
    };
    const spec = specFor(
      workload,
      target,
      await this.#adapter.prepare(workload, target.template, slot),
    );
    await this.tasks.caughtUp(await this.#context.client.create(Tasks, { metadata, spec }), signal);
  }

  async #createPreflight(
    workload: W,
    target: Revision,
    { slot, replaces }: RolloutPlan["preflight"][number],
    signal: AbortSignal,
  ): Promise<void> {
    const ref = refInNamespace(workload, preflightName(workload, target, slot));
    if (this.preflights.get(ref) !== undefined) return;
    const own = replaces.find(({ metadata }) => metadata.labels?.[Label.slot] === slot);
    const metadata = preflightMetadata(workload, ref, {
      project: target.template.metadata?.labels?.[Label.project],
      node: own?.status.nodeName,
      labels: { [Label.slot]: slot, [Label.revision]: target.hash },
    });
    const spec: TaskSpec = {
      ...specFor(workload, target, await this.#adapter.prepare(workload, target.template, slot)),
      restartPolicy: "Never",
      retries: undefined,
      onNodeLoss: "Replace",
      preflight: {
        replaces: [...new Set([...(own ? [own] : []), ...replaces])]
          .slice(0, MAX_REPLACED)
          .map((task) => task.metadata.name),
      },
    };
    await this.preflights.caughtUp(
      await this.#context.client.create(Tasks, { metadata, spec }),
      signal,
    );
  }
}

function preflightName({ metadata }: Workload, { hash }: Revision, slot: string): string {
  return `${metadata.name}-${slot}-${hash}.preflight`;
}
