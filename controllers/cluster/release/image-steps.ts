// The steps that build and pull images, before anything that runs is touched.

import { pullSpecOf } from "../../../api/apply/pull.ts";
import { tasksSelector } from "../../../api/client/tasks-of.ts";
import type { ManifestObject } from "../../../api/formats/manifest.ts";
import { DaemonSets } from "../../../api/objects/daemon-set.ts";
import { isKind } from "../../../api/objects/definition.ts";
import { Deployments } from "../../../api/objects/deployment.ts";
import { Images } from "../../../api/objects/image.ts";
import {
  type ApiObject,
  controllerOf,
  refInNamespace,
  titleOf,
} from "../../../api/objects/meta.ts";
import { configCopyName, type ReleaseStep } from "../../../api/objects/release.ts";
import { Secrets } from "../../../api/objects/secret.ts";
import { hasFailedForGood, preflightMetadata, Tasks } from "../../../api/objects/task.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { taskSpecOf } from "../../../api/objects/workloads.ts";
import { unsafeCast } from "../../../system/json.ts";
import { judgeImage, judgeTask } from "./judge.ts";
import { type StepContext, type StepResult, subjectOf } from "./step.ts";

/** Builds and pulls come before any object is written, so they read the Release's own copy of a Secret. */
function secretAsReleased({ release }: StepContext, name: string): string {
  const index = release.spec.objects.findIndex(
    (object) => isKind(Secrets, { ...object }) && object.metadata.name === name,
  );
  return index < 0 ? name : configCopyName(release, index);
}

export async function buildImage(
  context: StepContext,
  step: ReleaseStep,
  wanted: "Build" | "Store",
): Promise<StepResult> {
  const { work, release } = context;
  const manifest = subjectOf(context, step);
  const { object } = manifest;
  const image = await work.client.find(Images, object.metadata);
  const isRetry =
    image?.status.phase === "Failed" &&
    image.metadata.annotations?.[Annotation.restart] !== work.uid &&
    wanted === "Build";
  if (image === undefined || isRetry) {
    const given = isKind(Images, object) ? object.spec : undefined;
    const secrets = given?.secrets?.map((each) => ({
      ...each,
      secretName: secretAsReleased(context, each.secretName),
    }));
    const withCopies = { ...object, spec: { ...given, ...(secrets && { secrets }) } };
    await work.write({ ...manifest, object: withCopies }, { [Annotation.restart]: work.uid });
    return { state: "Running" };
  }
  const labelSelector = `${Label.image}=${image.metadata.name}`;
  const { items } = await work.client.list(Tasks, {
    namespace: release.metadata.namespace,
    labelSelector,
  });
  return judgeImage(image, items, wanted, work.lasted);
}

export async function pull(context: StepContext, step: ReleaseStep): Promise<StepResult> {
  const { work, release } = context;
  const { object } = subjectOf(context, step);
  const ref = refInNamespace(
    release,
    `${release.metadata.name}.pull-${release.status.steps?.findIndex(({ name }) => name === step.name)}`,
  );
  const task = await work.client.find(Tasks, ref);
  if (task !== undefined && controllerOf(task)?.uid !== work.uid) {
    return { state: "Failed", message: `${titleOf(task)} is in the way of its pull` };
  }
  if (task?.status.phase === "Failed" && !hasFailedForGood(task)) {
    await work.client.delete(Tasks, task.metadata);
  } else if (task !== undefined) {
    return { ...judgeTask(task, work.lasted), pins: task.status.images };
  } else {
    // A node that runs it now may be the only one that has its image.
    const running = await work.client.list(Tasks, tasksSelector(unsafeCast<ApiObject>(object)));
    const project = taskLabelsOf(object)?.[Label.project];
    const metadata = preflightMetadata(release, ref, {
      project,
      node: running.items[0]?.status.nodeName,
    });
    await work.client.create(Tasks, {
      metadata,
      spec: pullSpecOf(taskSpecOf(object) ?? {}, (name) => secretAsReleased(context, name)),
    });
  }
  return { state: "Running" };
}

function taskLabelsOf(object: ManifestObject): Record<string, string> | undefined {
  return isKind(Deployments, object) || isKind(DaemonSets, object)
    ? object.spec.template.metadata?.labels
    : object.metadata.labels;
}
