// A Pipeline polls its source with one Task, which is started again each time.

import type { Informer } from "../../../api/client/informer.ts";
import { controllerOf, isDeleting, ownedBy, refInNamespace } from "../../../api/objects/meta.ts";
import type { Pipeline } from "../../../api/objects/pipeline.ts";
import { checkoutSpecOf } from "../../../api/objects/pipeline/steps.ts";
import { hasFinished, phaseOf, restartPatch, type Task, Tasks } from "../../../api/objects/task.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { millis } from "../../../api/schema/units.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";

/** What a poll found. It began after `since`. */
export interface Polled {
  commit: string;
  ref: string | undefined;
  since: string;
}

export class Poller {
  readonly tasks: Informer<Task>;
  readonly #context: Context;

  constructor(context: Context) {
    this.#context = context;
    this.tasks = informerOf(context, Tasks, { labelSelector: Label.poll });
  }

  resultFor(pipeline: Pipeline): Polled | undefined {
    const task = this.#taskOf(pipeline);
    if (
      task === undefined ||
      phaseOf(task) !== "Completed" ||
      !sameJson(task.spec, specFor(pipeline))
    ) {
      return undefined;
    }
    const { outputs: { commit, ref } = {}, scheduledAt: since = "" } = task.status;
    return commit ? { commit, ref: ref || undefined, since } : undefined;
  }

  /** Starts a poll if one is due, and returns when the next is. */
  async advance(pipeline: Pipeline, signal: AbortSignal): Promise<number> {
    const { client, clock } = this.#context;
    const [task, spec] = [this.#taskOf(pipeline), specFor(pipeline)];
    if (task === undefined) {
      if (spec === undefined) return Infinity;
      const labels = { [Label.poll]: pipeline.metadata.name };
      const metadata = { ...refOfPoll(pipeline), labels, ownerReferences: [ownedBy(pipeline)] };
      await this.tasks.caughtUp(await client.create(Tasks, { metadata, spec }), signal);
    } else if (!sameJson(task.spec, spec)) {
      if (!isDeleting(task)) await ignoreErrors(["NotFound"], client.delete(Tasks, task.metadata));
    } else if (hasFinished(task)) {
      const { finishedAt = "", scheduledAt = finishedAt } = task.status;
      const due = Date.parse(scheduledAt) + millis(pipeline.spec.source?.poll ?? "0");
      if (due > clock.date()) return due;
      const patch = restartPatch(`poll ${task.metadata.generation}`);
      await this.tasks.caughtUp(await client.patch(Tasks, task.metadata, patch), signal);
    }
    return Infinity;
  }

  #taskOf(pipeline: Pipeline): Task | undefined {
    const task = this.tasks.get(refOfPoll(pipeline));
    return task && controllerOf(task)?.uid === pipeline.metadata.uid ? task : undefined;
  }
}

function refOfPoll(pipeline: Pipeline): { name: string; namespace?: string } {
  return refInNamespace(pipeline, `${pipeline.metadata.name}.poll`);
}

function specFor({ spec }: Pipeline): TaskSpec | undefined {
  const isPolled = spec.source?.poll !== undefined && spec.suspend !== true;
  return isPolled ? checkoutSpecOf(spec, { resolveOnly: true }) : undefined;
}
