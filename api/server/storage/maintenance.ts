import { sleep } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { runAll } from "../../../system/lifetime.ts";
import { resourceOf } from "../../objects/definition.ts";
import { Namespaces } from "../../objects/namespace.ts";
import { Pipelines } from "../../objects/pipeline.ts";
import { Runs } from "../../objects/run.ts";
import { Tasks } from "../../objects/task.ts";
import { UnavailableError } from "../../store/store.ts";
import { BOOKMARK_INTERVAL_MS } from "../../wire/messages.ts";
import { ApiError } from "../../wire/status.ts";
import type { Core } from "../core.ts";
import { sweepContent } from "./content.ts";

const BLOB_OWNERS = [Tasks, Runs, Pipelines, Namespaces].map(resourceOf);
const BLOB_SWEEP_MS = 10 * 60_000;

/** The server's periodic chores. */
export function runMaintenance(
  core: Core,
  compactEveryMs: number,
  signal: AbortSignal,
): Promise<void> {
  const { cache, blobs, clock, log, store, watchers } = core;
  const report =
    (chore: string) =>
    (error: unknown): void =>
      log.warn({ error: messageOf(error) }, `could not ${chore}`);
  const every =
    (ms: number, chore: string, work: () => Promise<void>) =>
    async (stop: AbortSignal): Promise<void> => {
      for (await sleep(clock, ms, stop); !stop.aborted; await sleep(clock, ms, stop)) {
        await work().catch(report(chore));
      }
    };

  /** Otherwise an owner that is missing may not have been deleted. */
  const isStoreWhole = (): boolean => !cache.lostWrites && cache.damaged.size === 0;

  cache.listeners.add({
    reloaded: () => {},
    changed: ({ resource, before, after }) => {
      if (
        before !== undefined &&
        after === undefined &&
        BLOB_OWNERS.includes(resource) &&
        isStoreWhole()
      ) {
        blobs.removeOwner(before.metadata.uid).catch(report("remove a deleted object's data"));
      }
    },
  });

  /** A server that is cut off from the store sends its watchers on to another. */
  async function checkStore(): Promise<void> {
    try {
      await cache.sync();
      watchers.tick();
    } catch (error) {
      if (error instanceof UnavailableError) {
        watchers.stopAll(new ApiError("ServiceUnavailable", error.message));
      }
      throw error;
    }
  }

  /** Keeps between one and two intervals of history. */
  let previous = cache.revision;
  async function compact(): Promise<void> {
    const target = previous;
    previous = cache.revision;
    cache.history.dropUpTo(target);
    await store.compact(target);
  }

  /** Catches what was deleted while no server was running. Owners are listed before the sync. */
  async function sweepBlobs(): Promise<void> {
    await blobs.removeAbandonedUploads();
    const owners = await blobs.owners();
    await cache.sync();
    if (!isStoreWhole()) return;
    const alive = new Set(
      BLOB_OWNERS.flatMap((resource) =>
        Array.from(cache.all(resource).values(), ({ metadata }) => metadata.uid),
      ),
    );
    for (const uid of owners) if (!alive.has(uid)) await blobs.removeOwner(uid);
    await sweepContent(core);
    await core.logHistory.trim();
  }

  return runAll(signal, [
    every(BOOKMARK_INTERVAL_MS, "reach the store", checkStore),
    every(compactEveryMs, "compact the store", compact),
    every(BLOB_SWEEP_MS, "sweep the blobs", sweepBlobs),
    () => blobs.removeAbandonedUploads().catch(report("remove unfinished uploads")),
  ]);
}
