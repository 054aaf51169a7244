import pLimit from "p-limit";
import type { Informer } from "../../../api/client/informer.ts";
import { expansionOfPipeline, storedExpansionProblems } from "../../../api/objects/expansion.ts";
import { controllerId, controllerOf, isDeleting, ownerId } from "../../../api/objects/meta.ts";
import { type Run, Runs } from "../../../api/objects/run.ts";
import { Services } from "../../../api/objects/service.ts";
import { restartPatch, stopPatch, type Task, Tasks } from "../../../api/objects/task.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { Volumes } from "../../../api/objects/volume.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { ignoreErrors, invalid, isApiError } from "../../../api/wire/status.ts";
import { omit } from "../../../system/json.ts";
import type { Context } from "../../loop/context.ts";
import { type Decision, invalidStep } from "./decide.ts";
import { repeatsFor } from "./retry.ts";
import { RunPlan } from "./run-plan.ts";
import { servicesOf, type TaskDraft, tasksOf, workspaceOf } from "./run-tasks.ts";

const WRITES_AT_ONCE = 32;

/** Writes what Runs are made of. Each method can be repeated, and returns once the cache shows what it wrote. */
export class RunWriter {
  readonly #context: Context;
  readonly #tasks: Informer<Task>;
  readonly #tasksOf: (runId: string) => ReadonlySet<Task>;

  constructor(context: Context, tasks: Informer<Task>) {
    this.#context = context;
    this.#tasks = tasks;
    this.#tasksOf = tasks.index((task) => controllerId(task));
  }

  tasksOf(run: Run): Task[] {
    return Array.from(this.#tasksOf(ownerId(run)));
  }

  countOf(runId: string): number {
    return this.#tasksOf(runId).size;
  }

  /** Makes what a new Run needs, or repeats part of one that is retried. */
  async start(run: Run, signal: AbortSignal): Promise<void> {
    const { client } = this.#context;
    const { name, generation } = run.metadata;
    const tooLarge = storedExpansionProblems(
      expansionOfPipeline(run.spec.snapshot, run.spec.variables),
    );
    if (tooLarge.length > 0) throw invalid(Runs.kind, name, tooLarge);
    const plan = new RunPlan(run);
    await this.#makeWorkspace(run);
    for (const service of servicesOf(run, plan)) {
      await ignoreErrors(["AlreadyExists"], client.create(Services, service));
    }
    const drafts = tasksOf(run, plan);
    if (generation > 1) await this.#repeat(run, plan, drafts, signal);
    // With a parallelism, the order in which they appear is the order in which they start.
    await this.#create(
      run,
      drafts,
      run.spec.snapshot.parallelism === undefined ? WRITES_AT_ONCE : 1,
      signal,
    );
  }

  async decide(run: Run, { task, draft, copies }: Decision, signal: AbortSignal): Promise<void> {
    // A copy from before a retry may not have gone yet. Its going brings another pass.
    if (copies.some(({ metadata }) => this.#isGoing(metadata))) return;
    try {
      await this.#create(run, copies, WRITES_AT_ONCE, signal);
      await this.#replace(task, draft.spec, draft.metadata.annotations, signal);
    } catch (error) {
      if (!isApiError(error, "Forbidden", "Invalid", "RequestEntityTooLarge")) throw error;
      const { dependsOn, allowFailure } = task.spec;
      await this.#replace(
        task,
        { dependsOn, allowFailure, verdict: invalidStep(error.message) },
        {},
        signal,
      );
    }
  }

  async stop(tasks: readonly Task[]): Promise<void> {
    // Those that have not started go first, or they would start as the others are stopped.
    const ordered = tasks.toSorted(
      (a, b) => Number(a.status.phase !== "Pending") - Number(b.status.phase !== "Pending"),
    );
    await pLimit(WRITES_AT_ONCE).map(ordered, (task) =>
      ignoreErrors(["NotFound"], this.#context.client.patch(Tasks, task.metadata, stopPatch(task))),
    );
  }

  /** Each holds an address, which a finished Run has no use for. */
  async removeServices(run: Run, plan: RunPlan): Promise<void> {
    for (const { metadata } of servicesOf(run, plan)) {
      await ignoreErrors(["NotFound"], this.#context.client.delete(Services, metadata));
    }
  }

  async #makeWorkspace(run: Run): Promise<void> {
    const { client } = this.#context;
    const workspace = workspaceOf(run);
    if (
      workspace === undefined ||
      (await ignoreErrors(["AlreadyExists"], client.create(Volumes, workspace)))
    ) {
      return;
    }
    const { namespace, name = "" } = workspace.metadata;
    if (controllerOf(await client.get(Volumes, { namespace, name }))?.uid !== run.metadata.uid) {
      throw new Error(`volume ${name} belongs to something else`);
    }
  }

  async #repeat(
    run: Run,
    plan: RunPlan,
    drafts: readonly TaskDraft[],
    signal: AbortSignal,
  ): Promise<void> {
    const { client } = this.#context;
    const token = `retry ${run.metadata.generation - 1}`;
    const byName = new Map(drafts.map((draft) => [draft.metadata.name, draft]));
    for (const { action, task } of repeatsFor(plan, this.tasksOf(run), token)) {
      const { metadata } = task;
      const draft = byName.get(metadata.name);
      if (action === "delete") {
        await ignoreErrors(["NotFound"], client.delete(Tasks, metadata, { force: true }));
        await this.#tasks.caughtUp(
          () => this.#tasks.get(metadata) === undefined || this.#isGoing(metadata),
          signal,
        );
      } else if (action === "reset" && draft !== undefined) {
        await this.#replace(
          task,
          draft.spec,
          { ...draft.metadata.annotations, [Annotation.restart]: token },
          signal,
        );
      } else {
        await this.#tasks.caughtUp(
          await client.patch(Tasks, metadata, restartPatch(token)),
          signal,
        );
      }
    }
  }

  async #create(
    run: Run,
    drafts: readonly TaskDraft[],
    atOnce: number,
    signal: AbortSignal,
  ): Promise<void> {
    const names = new Set(this.tasksOf(run).map(({ metadata }) => metadata.name));
    const limit = pLimit(atOnce);
    const missing = drafts.filter(({ metadata }) => !names.has(metadata.name));
    const created = await limit
      .map(missing, (draft) => this.#context.client.create(Tasks, draft))
      .finally(() => limit.clearQueue());
    for (const task of created) await this.#tasks.caughtUp(task, signal);
  }

  /** By compare-and-swap, since a stop that came meanwhile would not hold for the new generation. */
  async #replace(
    task: Task,
    spec: TaskSpec,
    more: Record<string, string> | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const earlier = omit(
      task.metadata.annotations ?? {},
      Annotation.copies,
      Annotation.displayName,
    );
    const metadata = { ...task.metadata, annotations: { ...earlier, ...more } };
    await this.#tasks.caughtUp(
      await this.#context.client.update(Tasks, { ...task, metadata, spec }),
      signal,
    );
  }

  #isGoing(ref: { name: string; namespace?: string }): boolean {
    const task = this.#tasks.get(ref);
    return task !== undefined && isDeleting(task);
  }
}
