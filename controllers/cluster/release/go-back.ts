import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { inWritingOrder } from "../../../api/apply/order.ts";
import { isRemovable } from "../../../api/apply/prune.ts";
import { deleteWithTasks } from "../../../api/apply/superseded.ts";
import { type Annotate, ApplyRefused } from "../../../api/apply/write.ts";
import { isKind } from "../../../api/objects/definition.ts";
import { Images } from "../../../api/objects/image.ts";
import { Ingresses } from "../../../api/objects/ingress.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import { Pipelines } from "../../../api/objects/pipeline.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import type { Release } from "../../../api/objects/release.ts";
import { Services } from "../../../api/objects/service.ts";
import { hasFinished, stopPatch, type Task, Tasks } from "../../../api/objects/task.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { isOneShot, WORKLOAD_KINDS } from "../../../api/objects/workloads.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { judgeWorkload, pauseReaders } from "./steps.ts";
import { type Neighbours, previousOf, refusalIn, ReleaseWork } from "./work.ts";

/** The earlier version may not come up either, and the Release has to end. */
const GIVE_UP_MS = 10 * 60_000;

/** Writes back what the previous Release had of all that this one changed, and waits until it runs. */
export async function goBack(
  work: ReleaseWork,
  release: Release,
  neighbours: Neighbours,
): Promise<Release["status"]> {
  const { status, spec } = release;
  const { changed = [], added = [] } = status;
  const now = timestamp(work.clock);
  const token = `${work.token} back`;
  const own = await work.writtenBy(release);
  const titles = new Set(own.map(({ object }) => titleOf(object)));
  // What it lacks may have been removed to make way. One-shots are never run to go back.
  const earlier = inWritingOrder(await work.writtenBy(previousOf(release, neighbours))).filter(
    ({ kind, object }) => {
      const isTouched =
        changed.includes(titleOf(object)) ||
        ([...WORKLOAD_KINDS, Ingresses, Services].includes(kind) && !titles.has(titleOf(object)));
      return isTouched && kind !== Images && kind !== Pipelines && !isOneShot(object);
    },
  );
  const workloads = earlier.filter(({ kind }) => WORKLOAD_KINDS.includes(kind));
  const additions = own.filter(
    (manifest) =>
      added.includes(titleOf(manifest.object)) &&
      isRemovable(manifest) &&
      !isOneShot(manifest.object),
  );
  const isOverdue = work.lasted("going back", "") >= GIVE_UP_MS;
  const refusals: string[] = [];
  /** Goes on past a refusal, so that as much as can be is put back. */
  const trying = async (write: Promise<unknown>): Promise<void> => {
    await write.catch((error: unknown) => {
      const refusal =
        refusalIn(error) ??
        (isOverdue && error instanceof ApplyRefused ? error.message : undefined);
      if (refusal === undefined) throw error;
      refusals.push(refusal);
    });
  };
  const remove = async (some: readonly ValidatedManifest[]): Promise<void> => {
    for (const found of await work.stored(some, spec.project)) {
      await trying(deleteWithTasks(work.asMaker, found));
    }
  };

  if (status.restoredAt === undefined) {
    await trying(pauseReaders(work, workloads, changed));
    for (const manifest of earlier) {
      if (!workloads.includes(manifest)) await trying(work.write(manifest));
    }
    // It may be older than the one that has been written back, and would keep its routes.
    await remove(additions.filter(({ kind }) => kind === Ingresses));
    await remove(additions.filter(({ kind }) => WORKLOAD_KINDS.includes(kind)));
    for (const manifest of workloads) {
      await trying(work.write(manifest, annotationsFor(manifest, release, token)));
    }
    return withProblems({ ...status, restoredAt: now }, refusals);
  }

  const judgements = await Promise.all(
    workloads.map((manifest) => judgeWorkload(work, manifest, token)),
  );
  const oneShots = await runningOneShots(work, release, own);
  // Cutting a migration short is worse than waiting for it, unless that is what was asked for.
  for (const task of hasReason(status, "Stopped") || status.reason === "Timeout" ? oneShots : []) {
    await trying(
      ignoreErrors(["NotFound"], work.asMaker.patch(Tasks, task.metadata, stopPatch(task))),
    );
  }
  const isSettled =
    oneShots.length === 0 && judgements.every((judged) => judged?.state !== "Running");
  if (!isSettled && !isOverdue) return status;

  await remove(additions.toReversed());
  for (const manifest of [...own, ...workloads]) {
    const isMarked =
      WORKLOAD_KINDS.includes(manifest.kind) &&
      (workloads.includes(manifest) || changed.includes(titleOf(manifest.object)));
    if (isMarked) {
      await trying(
        work.annotate(manifest, { [Annotation.release]: null, [Annotation.paused]: null }),
      );
    }
  }
  const problems = [
    ...refusals,
    ...judgements.flatMap((judged) => (judged?.state === "Failed" ? [judged.message] : [])),
    ...(isSettled ? [] : ["it was not all up again after 10 minutes"]),
  ];
  return withProblems(
    {
      ...status,
      phase: hasTouchedServices(release, workloads) ? "RolledBack" : "Failed",
      finishedAt: now,
    },
    problems,
  );
}

/** A Task has no copy of its config, so it has to be restarted to read the old one again. */
function annotationsFor(
  { kind, object }: ValidatedManifest,
  { status }: Release,
  token: string,
): ReturnType<Annotate> {
  const wasRestarted =
    kind === Tasks &&
    status.steps?.some(
      ({ subject, restarts, startedAt }) => subject === titleOf(object) && restarts && startedAt,
    );
  return {
    [Annotation.release]: token,
    [Annotation.paused]: null,
    [Annotation.routedPorts]: null,
    ...(wasRestarted && { [Annotation.restart]: token }),
  };
}

async function runningOneShots(
  work: ReleaseWork,
  { spec }: Release,
  own: readonly ValidatedManifest[],
): Promise<Task[]> {
  const stored = await work.stored(
    own.filter(({ object }) => isOneShot(object)),
    spec.project,
  );
  return stored.flatMap(({ object }) =>
    isKind(Tasks, object) &&
    object.metadata.annotations?.[Annotation.restart] === work.uid &&
    !hasFinished(object)
      ? [object]
      : [],
  );
}

function hasTouchedServices({ status }: Release, earlier: readonly ValidatedManifest[]): boolean {
  const begun = (status.steps ?? []).filter(({ startedAt }) => startedAt !== undefined);
  const subjects = new Set((status.steps ?? []).map(({ subject }) => subject));
  // One that has no step may have made way for any that began.
  const mayHaveGone = earlier.some(({ object }) => !subjects.has(titleOf(object)));
  return begun.some(
    ({ role, subject = "" }) =>
      role === "Route" || (role === "Service" && (mayHaveGone || !status.added?.includes(subject))),
  );
}

function withProblems(status: Release["status"], problems: readonly string[]): Release["status"] {
  if (problems.length === 0) return status;
  return {
    ...status,
    message: `${status.message}. In going back: ${problems.slice(0, 3).join("; ")}`,
  };
}
