// What each kind of step does. It is called again and again until it has ended, and writes only once.

import { readsChangedConfig } from "../../../api/apply/changes.ts";
import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { deleteWithTasks, takenOverAmong, type Stored } from "../../../api/apply/superseded.ts";
import { tasksSelector } from "../../../api/client/tasks-of.ts";
import { type DaemonSet } from "../../../api/objects/daemon-set.ts";
import { isKind } from "../../../api/objects/definition.ts";
import { type Deployment } from "../../../api/objects/deployment.ts";
import { Images } from "../../../api/objects/image.ts";
import { Ingresses } from "../../../api/objects/ingress.ts";
import { controllerOf, isDeleting } from "../../../api/objects/meta.ts";
import { Pipelines } from "../../../api/objects/pipeline.ts";
import { type ReleaseStep } from "../../../api/objects/release.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { hostPortsOf } from "../../../api/objects/task/accessors.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { taskSpecOf, WORKLOAD_KINDS } from "../../../api/objects/workloads.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sha256 } from "../../../system/digest.ts";
import { canonicalJson, unsafeCast } from "../../../system/json.ts";
import { buildImage, pull } from "./image-steps.ts";
import { type Judgement, judgeRollout, judgeTask } from "./judge.ts";
import { route, routeEarlyTo } from "./route-step.ts";
import { routedPortsOf } from "./routed-ports.ts";
import { changedOf, type StepContext, type StepResult, subjectOf } from "./step.ts";
import { leftBehind, previousOf, ReleaseWork } from "./work.ts";

const DONE = { state: "Done" } as const;
const WATCH_MS = 2500;

export const STEPS: Record<
  ReleaseStep["role"],
  (context: StepContext, step: ReleaseStep) => Promise<StepResult>
> = {
  Build: (context, step) => buildImage(context, step, "Build"),
  Store: (context, step) => buildImage(context, step, "Store"),
  Pull: pull,
  Configure: configure,
  OneShot: rollOut,
  Service: rollOut,
  Verify: rollOut,
  Route: route,
  Watch: watch,
  Finish: finish,
};

/** What is written by a step of its own. */
function hasOwnStep({ kind }: ValidatedManifest): boolean {
  return [...WORKLOAD_KINDS, Images, Ingresses, Pipelines].includes(kind);
}

/** Config is changed in place, so the workloads that read it are paused until their turn. */
export async function pauseReaders(
  work: ReleaseWork,
  manifests: readonly ValidatedManifest[],
  changed: readonly string[],
): Promise<void> {
  const titles = new Set(changed);
  for (const manifest of manifests) {
    if (readsChangedConfig(manifest.object, titles) && manifest.kind !== Tasks) {
      await work.annotate(manifest, { [Annotation.paused]: work.token });
    }
  }
}

async function configure(context: StepContext): Promise<StepResult> {
  const { work, release, manifests } = context;
  await pauseReaders(work, manifests, release.status.changed ?? []);
  for (const manifest of changedOf(context)) if (!hasOwnStep(manifest)) await work.write(manifest);
  return DONE;
}

async function rollOut(context: StepContext, step: ReleaseStep): Promise<StepResult> {
  const { work, release, neighbours } = context;
  const manifest = subjectOf(context, step);
  const judged = await judgeWorkload(work, manifest, work.token);
  if (judged !== undefined) return judged;
  const dropped = await leftBehind(work, release, previousOf(release, neighbours), neighbours);
  const annotations = {
    [Annotation.release]: work.token,
    [Annotation.paused]: null,
    [Annotation.routedPorts]: routedPortsOf(manifest, context.manifests).join() || null,
    ...(step.restarts && { [Annotation.restart]: work.uid }),
  };
  const inTheWay = await inTheWayOf(context, manifest, dropped);
  if (inTheWay.length > 0) await routeEarlyTo(context, manifest);
  await work.write(manifest, annotations, inTheWay);
  return { state: "Running" };
}

/** A service that has been renamed has to give up its storage and its ports first. */
async function inTheWayOf(
  { work, manifests }: StepContext,
  manifest: ValidatedManifest,
  dropped: readonly Stored[],
): Promise<Stored[]> {
  const portsOf = ({ object }: Stored | ValidatedManifest): string[] =>
    hostPortsOf(taskSpecOf(object) ?? {});
  const wanted = new Set(portsOf(manifest));
  const takenOver = await takenOverAmong(work.client, dropped, [manifest], manifests);
  return dropped.filter(
    (old) => takenOver.includes(old) || portsOf(old).some((port) => wanted.has(port)),
  );
}

/** Undefined unless it has been written under `token`. */
export async function judgeWorkload(
  work: ReleaseWork,
  { kind, object }: ValidatedManifest,
  token: string,
): Promise<Judgement | undefined> {
  const { client } = work;
  const stored = await client.find(kind, object.metadata);
  if (stored?.metadata.annotations?.[Annotation.release] !== token || isDeleting(stored)) {
    return undefined;
  }
  if (isKind(Tasks, stored)) return judgeTask(stored, work.lasted);
  const { name, namespace, uid } = stored.metadata;
  const lists = await Promise.all([
    client.list(Tasks, tasksSelector(stored)),
    client.list(Tasks, { namespace, labelSelector: `${Label.preflight}=${name}` }),
  ]);
  const tasks = lists
    .flatMap(({ items }) => items)
    .filter((task) => controllerOf(task)?.uid === uid);
  return judgeRollout(unsafeCast<Deployment | DaemonSet>(stored), tasks, token, work.lasted);
}

/** A service may pass its health check and end a moment later, as one that turns itself into a daemon does. */
async function watch(context: StepContext): Promise<StepResult> {
  const { work, release } = context;
  const rolledOut = (release.status.steps ?? []).filter(
    ({ role, state }) => role === "Service" && state === "Done",
  );
  const judgements = await Promise.all(
    rolledOut.map((step) => judgeWorkload(work, subjectOf(context, step), work.token)),
  );
  const failed = judgements.find((judged) => judged?.state === "Failed");
  if (failed !== undefined) return failed;
  const isUp = judgements.every((judged) => judged?.state !== "Running");
  const steadyMs = work.lasted("watch", String(isUp));
  return rolledOut.length === 0 || (isUp && steadyMs >= WATCH_MS) ? DONE : { state: "Running" };
}

/** From here there is no way back. A Pipeline is written only now, since that may start a Run. */
async function finish(context: StepContext): Promise<StepResult> {
  const { work, release, neighbours } = context;
  for (const manifest of changedOf(context)) {
    const { kind, object } = manifest;
    if (WORKLOAD_KINDS.includes(kind)) {
      await work.annotate(manifest, { [Annotation.release]: null, [Annotation.routedPorts]: null });
    }
    // Its dropped routes were kept until now.
    if (kind === Ingresses) await work.write(manifest);
    if (!isKind(Pipelines, object)) continue;
    const startsNoRun = { [Annotation.clientStarts]: sha256(canonicalJson(object.spec)) };
    await work.write(
      manifest,
      release.spec.rollbackOf === undefined ? { [Annotation.clientStarts]: null } : startsNoRun,
    );
  }
  for (const old of (
    await leftBehind(work, release, previousOf(release, neighbours), neighbours)
  ).toReversed()) {
    await deleteWithTasks(work.asMaker, old);
  }
  const labelSelector = `${Label.preflight}=${release.metadata.name}`;
  for (const task of (
    await work.client.list(Tasks, { namespace: release.metadata.namespace, labelSelector })
  ).items) {
    if (controllerOf(task)?.uid === work.uid) {
      await ignoreErrors(["NotFound"], work.client.delete(Tasks, task.metadata));
    }
  }
  return DONE;
}
