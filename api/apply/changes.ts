// What the dry runs of a Release's objects mean for the tasks that run now.

import { getPath, omit, sameJson } from "../../system/json.ts";
import type { ManifestObject } from "../formats/manifest.ts";
import { isKind } from "../objects/definition.ts";
import { DEPLOYMENT_DEFAULTS, Deployments, withSlotVolumes } from "../objects/deployment.ts";
import { type ApiObject, controllerOf, titleOf } from "../objects/meta.ts";
import type { Task } from "../objects/task.ts";
import { dataOf, volumesOf } from "../objects/task/accessors.ts";
import { untagged } from "../objects/task/images.ts";
import { kindOfSource } from "../objects/task/references.ts";
import type { TaskSpec } from "../objects/task/spec.ts";
import { Label } from "../objects/well-known.ts";
import { taskSpecOf } from "../objects/workloads.ts";
import type { Applied } from "./write.ts";

export interface Replacement {
  task: Task;
  /** Of the task's workload. */
  title: string;
  next: TaskSpec;
}

export function changedTitlesOf(dryRuns: readonly Applied[]): Set<string> {
  return new Set(
    dryRuns
      .filter(({ verb }) => verb !== "unchanged")
      .map(({ manifest }) => titleOf(manifest.object)),
  );
}

/** Whether a workload reads a Secret or a ConfigMap with one of the `changed` titles. */
export function readsChangedConfig(object: ManifestObject, changed: ReadonlySet<string>): boolean {
  return dataOf(taskSpecOf(object) ?? {}).some(({ source, name }) =>
    changed.has(titleOf({ kind: kindOfSource(source), metadata: { name } })),
  );
}

export function replacementsOf(
  running: readonly Task[],
  dryRuns: readonly Applied[],
): Replacement[] {
  const changed = changedTitlesOf(dryRuns);
  return running.flatMap((task) => {
    const owner = controllerOf(task);
    const title = titleOf(owner ? { kind: owner.kind, metadata: owner } : task);
    const successor = successorOf(task, title, dryRuns, changed);
    if (successor === undefined) return [];
    return { task, title, next: specOfSlot(successor, task.metadata.labels?.[Label.slot] ?? "0") };
  });
}

/** The workload whose task may take this one's place: its own if that changes, or its own under a new name. */
function successorOf(
  task: Task,
  title: string,
  dryRuns: readonly Applied[],
  changed: ReadonlySet<string>,
): ApiObject | undefined {
  const own = dryRuns.find(({ after }) => titleOf(after) === title);
  if (own === undefined) {
    const repository = untagged(task.spec.image ?? "");
    const alike = dryRuns
      .filter(({ verb }) => verb === "created")
      .map(({ after }) => after)
      .filter((after) => untagged(taskSpecOf(after)?.image ?? "") === repository);
    const held = volumesOf(task.spec);
    return (
      alike.find((after) => volumesUsedBy(after).some((each) => held.includes(each))) ?? alike[0]
    );
  }
  const [old, next] = [own.before, own.after].map((object) => ({
    spec: omit(taskSpecOf(object ?? {}) ?? {}, "pinnedImages"),
    metadata: getPath(object, ["spec", "template", "metadata"]),
  }));
  const isReplaced =
    !sameJson(old, next) ||
    readsChangedConfig(own.after, changed) ||
    next?.spec.imagePullPolicy === "Always";
  return isReplaced ? own.after : undefined;
}

function specOfSlot(object: ApiObject, slot: string): TaskSpec {
  if (!isKind(Deployments, object)) return taskSpecOf(object) ?? {};
  const { template, slotVolumes } = object.spec;
  return withSlotVolumes(template, slotVolumes, `${object.metadata.name}-${slot}`).spec;
}

export function volumesUsedBy(object: ApiObject): string[] {
  const length = isKind(Deployments, object)
    ? (object.spec.replicas ?? DEPLOYMENT_DEFAULTS.replicas)
    : 1;
  return Array.from({ length }, (_, slot) => volumesOf(specOfSlot(object, String(slot)))).flat();
}
