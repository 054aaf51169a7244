// Turns a Pipeline's triggers into Runs, and each Run into tasks.

import {
  controllerOf,
  isDeleting,
  keyOf,
  ownedBy,
  refInNamespace,
} from "../../../api/objects/meta.ts";
import { isRunOf, type Pipeline, Pipelines, runName } from "../../../api/objects/pipeline.ts";
import { PIPELINE_DEFAULTS } from "../../../api/objects/pipeline/spec.ts";
import { hasEnded, type Run, Runs } from "../../../api/objects/run.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { ignoreErrors, isApiError } from "../../../api/wire/status.ts";
import { sameJson } from "../../../system/json.ts";
import { informerOf, type Loop } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import { managerKey, Reconciler, type Result } from "../../loop/reconciler.ts";
import { Poller } from "./poll.ts";
import { trigger } from "./triggers.ts";

/** A Run that ends after later ones stays this long, for whoever waits on it to read how it went. */
const LINGER_MS = 5000;
/** Timers stand still while a machine sleeps, so the wall clock is checked at least this often. */
const LONGEST_WAIT_MS = 60_000;

/** Turns a Pipeline's triggers into Runs, and removes its old ones. */
export const runPipelines: Loop = (context, signal) => {
  const { client, clock } = context;
  const pipelines = informerOf(context, Pipelines);
  const runs = informerOf(context, Runs);
  const poller = new Poller(context);
  const runsOf = runs.index((run) => keyOf(refInNamespace(run, run.spec.pipeline)));

  /** In order, so that whoever sees a Run has seen those before it. */
  async function makeRuns(pipeline: Pipeline): Promise<void> {
    const { name, namespace } = pipeline.metadata;
    for (const request of pipeline.status.requests ?? []) {
      const metadata = {
        name: runName(pipeline, request.number),
        namespace,
        labels: { [Label.pipeline]: name },
        ownerReferences: [ownedBy(pipeline)],
      };
      try {
        await runs.caughtUp(
          await client.create(Runs, {
            metadata,
            spec: { pipeline: name, ...request, snapshot: pipeline.spec },
          }),
          signal,
        );
      } catch (error) {
        if (isApiError(error, "Forbidden", "Invalid", "RequestEntityTooLarge")) {
          await client.updateStatus(Pipelines, pipeline, {
            ...pipeline.status,
            message: error.message,
          });
        }
        throw error;
      }
    }
  }

  async function reconcile(key: string): Promise<Result> {
    const found = pipelines.get(key);
    if (found === undefined || isDeleting(found)) return undefined;
    const own = Array.from(runsOf(key)).filter((run) => isRunOf(found, run));
    const { status, passedOver } = trigger(found, own, clock.date(), poller.resultFor(found));
    let pipeline = found;
    if (!sameJson(status, pipeline.status)) {
      pipeline = await client.updateStatus(Pipelines, pipeline, status);
      for (const message of passedOver) {
        await recordEvent(context, { component: "pipeline" }, pipeline, {
          type: "Normal",
          reason: "Skipped",
          message,
        });
      }
      // From an older version, a request would seem unmet once its Run had been removed below.
      await pipelines.caughtUp(pipeline, signal);
    }
    await makeRuns(pipeline);

    const wakeAt = [
      await removeOldRuns(pipeline, own),
      await poller.advance(pipeline, signal),
      Date.parse(status.nextRunAt ?? "") || Infinity,
    ];
    const waitMs = Math.min(...wakeAt) - clock.date();
    return waitMs < Infinity ? { againInMs: Math.min(waitMs, LONGEST_WAIT_MS) } : undefined;
  }

  /** Returns when the next is due to go. */
  async function removeOldRuns(pipeline: Pipeline, own: readonly Run[]): Promise<number> {
    const ended = own
      .filter((run) => hasEnded(run) && !isDeleting(run) && controllerOf(run) !== undefined)
      .toSorted((a, b) => b.spec.number - a.spec.number);
    const lastFailed = ended.find(({ status }) => status.phase === "Failed");
    const surplus = ended
      .slice(pipeline.spec.keepRuns ?? PIPELINE_DEFAULTS.keepRuns)
      .filter((run) => run !== lastFailed);
    let next = Infinity;
    for (const { metadata, status } of surplus) {
      const due = Date.parse(status.finishedAt ?? "") + LINGER_MS;
      if (due > clock.date()) next = Math.min(next, due);
      else await ignoreErrors(["NotFound"], client.delete(Runs, metadata));
    }
    return next;
  }

  return new Reconciler({ ...context, reconcile })
    .watch(pipelines)
    .watch(runs, managerKey(Pipelines))
    .watch(poller.tasks, managerKey(Pipelines))
    .run(signal);
};
