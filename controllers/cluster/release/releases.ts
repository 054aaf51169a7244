// Carries out Releases, one of a project at a time. All that a Release has done is in its status and
// every step can be repeated, so a new leader goes on where the last one died.

import { keyOf, refInNamespace } from "../../../api/objects/meta.ts";
import {
  byNumber,
  isOver,
  KEPT_RELEASES,
  type Release,
  Releases,
} from "../../../api/objects/release.ts";
import { isStopRequested } from "../../../api/objects/task.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { informerOf, type Loop } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import { Reconciler, type Result } from "../../loop/reconciler.ts";
import { advance } from "./advance.ts";
import { begin } from "./begin.ts";
import { goBack } from "./go-back.ts";
import { type Neighbours, ReleaseWork } from "./work.ts";

/** Its steps are followed by asking the server, less often the longer nothing has changed. */
const MIN_POLL_MS = 40;
const MAX_POLL_MS = 1000;

export const runReleases: Loop = (context, signal) => {
  const { client, clock } = context;
  const releases = informerOf(context, Releases);
  const projectKeyOf = (release: Release): string =>
    keyOf(refInNamespace(release, release.spec.project));
  const releasesOf = releases.index(projectKeyOf);
  const liveIn = releases.index(({ metadata, status }) =>
    status.phase === "Live" ? metadata.namespace : undefined,
  );
  /** By project. */
  const going = new Map<string, { work: ReleaseWork; changedAt: number }>();

  async function setStatus(
    release: Release,
    next: Release["status"],
    stop: AbortSignal,
  ): Promise<boolean> {
    const status = { ...next, observedGeneration: release.metadata.generation };
    if (sameJson(status, release.status)) return false;
    await releases.caughtUp(await client.updateStatus(Releases, release, status), stop);
    if (status.phase !== release.status.phase && status.phase !== "Superseded") {
      const type = status.reason === undefined ? "Normal" : "Warning";
      await recordEvent(context, { component: "release" }, release, {
        type,
        reason: status.phase,
        message: status.message ?? "",
      });
    }
    return true;
  }

  async function reconcile(key: string, stop: AbortSignal): Promise<Result> {
    const all = Array.from(releasesOf(key)).toSorted(byNumber);
    const unfinished = all.filter((release) => !isOver(release));
    const release = unfinished.find(({ status }) => status.phase !== "Pending") ?? unfinished[0];
    if (release === undefined) {
      going.delete(key);
      return prune(all);
    }
    for (const other of unfinished.filter((each) => each !== release)) {
      await setStatus(other, queuedStatus(other, release, timestamp(clock)), stop);
    }

    const known = going.get(key);
    const state =
      known?.work.uid === release.metadata.uid
        ? known
        : { work: new ReleaseWork(context, release), changedAt: clock.now() };
    going.set(key, state);
    const others = Array.from(liveIn(release.metadata.namespace ?? "")).filter(
      (each) => !all.includes(each),
    );
    const status = await nextStatus(state.work, release, { project: all, others }, stop);
    // The old one gives way first, so that two are never Live.
    for (const old of status.phase === "Live"
      ? all.filter((each) => each.status.phase === "Live")
      : []) {
      await setStatus(
        old,
        { ...old.status, phase: "Superseded", message: `${release.metadata.name} took its place` },
        stop,
      );
    }
    if (await setStatus(release, status, stop)) state.changedAt = clock.now();
    return {
      againInMs: Math.min(MAX_POLL_MS, Math.max(MIN_POLL_MS, (clock.now() - state.changedAt) / 20)),
    };
  }

  async function prune(all: readonly Release[]): Promise<void> {
    // However many have failed since, there has to be one to roll back to.
    const lastGood = all.findLast(({ status }) => status.phase === "Superseded");
    for (const release of all.slice(0, -KEPT_RELEASES)) {
      if (release.status.phase !== "Live" && release !== lastGood) {
        await ignoreErrors(["NotFound"], client.delete(Releases, release.metadata));
      }
    }
  }

  return new Reconciler({ ...context, maxBackoffMs: 2000, reconcile })
    .watch(releases, projectKeyOf)
    .run(signal);
};

function queuedStatus(release: Release, ahead: Release, now: string): Release["status"] {
  return isStopRequested(release)
    ? {
        phase: "Failed",
        reason: "Stopped",
        message: "it was stopped before it began",
        finishedAt: now,
      }
    : { phase: "Pending", reason: "Queued", message: `waits for ${ahead.metadata.name} to end` };
}

function nextStatus(
  work: ReleaseWork,
  release: Release,
  neighbours: Neighbours,
  signal: AbortSignal,
): Promise<Release["status"]> {
  if (release.status.phase === "Pending") return begin(work, release, neighbours);
  return release.status.phase === "RollingBack"
    ? goBack(work, release, neighbours)
    : advance(work, release, neighbours, signal);
}
