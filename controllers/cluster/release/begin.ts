import { applyAll } from "../../../api/apply/apply.ts";
import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { allPinsOf, asWritten, pinsOf, readObjects } from "../../../api/apply/release.ts";
import { assertRoutesFree } from "../../../api/apply/taken-routes.ts";
import { type Annotate, ApplyRefused } from "../../../api/apply/write.ts";
import { unlessEmpty } from "../../../api/formats/manifest.ts";
import { isDeleting, titleOf } from "../../../api/objects/meta.ts";
import { liveAmong, type Release } from "../../../api/objects/release.ts";
import { isStopRequested } from "../../../api/objects/task.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { timestamp } from "../../../system/clock.ts";
import { planRelease } from "./plan.ts";
import { leftBehind, type Neighbours, refusalIn, ReleaseWork } from "./work.ts";

/** Its maker writes the copies of its config straight after the Release itself. */
const COPIES_MS = 60_000;

/** Checks a Release against the cluster, with its maker's rights, and makes its plan. Nothing is written. */
export async function begin(
  work: ReleaseWork,
  release: Release,
  neighbours: Neighbours,
): Promise<Release["status"]> {
  const now = timestamp(work.clock);
  const failed = (reason: string, message: string): Release["status"] => ({
    phase: "Failed",
    reason,
    message,
    finishedAt: now,
  });
  if (isStopRequested(release) || isDeleting(release)) {
    return failed("Stopped", "it was stopped before it began");
  }
  const [missing] = (await readObjects(work.client, release)).missing;
  if (missing !== undefined) {
    const message = `the data of ${titleOf(missing)}`;
    return work.lasted("copies", "") < COPIES_MS
      ? { phase: "Pending", message: `waits for ${message}` }
      : failed("Incomplete", `${message} never came`);
  }

  const live = liveAmong(neighbours.project);
  try {
    const manifests = await work.manifestsOf(release);
    const images = inheritedPins(manifests, live);
    const written = release.spec.adopted
      ? manifests
      : manifests.map((manifest) => asWritten(manifest, images));
    const annotate: Annotate = () => ({ [Annotation.paused]: null, [Annotation.release]: null });
    const removeFirst = await leftBehind(work, release, live, neighbours);
    // An adopted Release is checked too, since a later one goes back to it and removes what it lists.
    const dryRuns = await applyAll(work.asMaker, written, {
      dryRun: true,
      annotate,
      removeFirst,
      accepts: () => true,
    });
    if (release.spec.adopted) {
      return live === undefined
        ? {
            phase: "Live",
            message: "it records what `apply` had made",
            startedAt: now,
            finishedAt: now,
          }
        : failed("Refused", `the project already has a live Release, ${live.metadata.name}`);
    }
    await assertRoutesFree(work.client, release.spec.project, manifests, live);
    const plan = planRelease(release, dryRuns, await work.writtenBy(live));
    return { phase: "Progressing", ...plan, images, previous: live?.spec.number, startedAt: now };
  } catch (error) {
    const message =
      refusalIn(error) ??
      (error instanceof ApplyRefused && work.lasted("conflict", "") >= COPIES_MS
        ? error.message
        : undefined);
    if (message === undefined) throw error;
    return failed("Refused", message);
  }
}

/** A tag that has moved is no reason to restart a service, so each keeps the images that it has. */
function inheritedPins(
  manifests: readonly ValidatedManifest[],
  live: Release | undefined,
): Release["status"]["images"] {
  const earlier = allPinsOf(live);
  const entries = manifests.flatMap(({ object }) => {
    const pins = pinsOf(object, earlier);
    return pins === undefined ? [] : [[titleOf(object), pins] as const];
  });
  return unlessEmpty(Object.fromEntries(entries));
}
