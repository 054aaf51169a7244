// What a Release does to a project's data.

import { posix } from "node:path";
import type { Applied } from "../api/apply/write.ts";
import type { Client } from "../api/client/client.ts";
import { unkeptDataOf } from "../api/diagnosis/unkept-data.ts";
import { DaemonSets } from "../api/objects/daemon-set.ts";
import { isKind } from "../api/objects/definition.ts";
import { DEPLOYMENT_DEFAULTS, Deployments, withSlotVolumes } from "../api/objects/deployment.ts";
import { type ApiObject, controllerOf, isDeleting, titleOf } from "../api/objects/meta.ts";
import { Nodes } from "../api/objects/node.ts";
import type { Release } from "../api/objects/release.ts";
import { hasFinished, type Task, Tasks } from "../api/objects/task.ts";
import { volumesOf } from "../api/objects/task/accessors.ts";
import { clusterImageOf, untagged } from "../api/objects/task/images.ts";
import type { TaskSpec } from "../api/objects/task/spec.ts";
import { writesHostPath } from "../api/objects/task/writers.ts";
import { Volumes } from "../api/objects/volume.ts";
import { Label } from "../api/objects/well-known.ts";
import { taskSpecOf } from "../api/objects/workloads.ts";
import { ignoreErrors } from "../api/wire/status.ts";
import { changedTitlesOf, readsChangedConfig } from "../controllers/cluster/release/plan.ts";
import { getPath, omit, sameJson } from "../system/json.ts";
import { isWithin } from "../system/trees.ts";
import { failure } from "./exit.ts";
import { warn } from "./output/terminal.ts";

/** The losses that depend on what runs now, and not on the files alone. */
export const DataLoss = { imageVolume: "image-volume", movedMount: "moved-mount" } as const;

/** Throws if data would be erased, or an earlier version would come back without its own. Warns of data that is left behind. */
export async function checkData(
  client: Client,
  { name, namespace }: { name: string; namespace: string },
  dryRuns: readonly Applied[],
  { isRollback, accepts }: { isRollback: boolean; accepts(loss: string): boolean },
): Promise<void> {
  const wanted = new Set(dryRuns.flatMap(({ after }) => volumesUsedBy(after)));
  if (isRollback) await assertExist(client, namespace, wanted);
  const tasks = await tasksOfProject(client, namespace, name);
  const running = tasks.filter((task) => !hasFinished(task) && !isDeleting(task));
  for (const task of running) {
    const owner = controllerOf(task);
    const title = titleOf(owner ? { kind: owner.kind, metadata: owner } : task);
    const after = successorOf(task, title, dryRuns);
    if (after === undefined) continue;
    const next = taskSpecOf(after) ?? {};
    if (!accepts(DataLoss.imageVolume)) assertKeepsPaths(task, title, next);
    if (!accepts(DataLoss.movedMount)) assertKeepsMounts(task.spec, title, next);
  }
  for (const volume of new Set(running.flatMap(({ spec }) => volumesOf(spec)))) {
    if (!wanted.has(volume)) {
      warn(`volume/${volume} will no longer be used. It is kept, with its data.`);
    }
  }
  await warnOfUnpinned(client, dryRuns);
}

async function warnOfUnpinned(client: Client, dryRuns: readonly Applied[]): Promise<void> {
  const unpinned = dryRuns.filter(({ after }) => {
    const spec = taskSpecOf(after) ?? {};
    const placement = spec.nodeName ?? spec.nodeSelector ?? spec.nodeRequirements;
    return !isKind(DaemonSets, after) && writesHostPath(spec) && placement === undefined;
  });
  if (unpinned.length === 0) return;
  const nodes = await ignoreErrors(["Forbidden"], client.list(Nodes));
  if (nodes?.items.length === 1) return;
  for (const { after } of unpinned) {
    warn(
      `${titleOf(after)} writes a folder of its node, and may start on another, where that is empty. Use a named volume, or pin it to one node.`,
    );
  }
}

/** Only a task that has started knows what its image declares. */
export async function warnOfUnkeptData(client: Client, { metadata, spec }: Release): Promise<void> {
  const tasks = await tasksOfProject(client, metadata.namespace, spec.project);
  for (const warning of unkeptDataOf(tasks)) warn(warning);
}

async function tasksOfProject(
  client: Client,
  namespace: string | undefined,
  project: string,
): Promise<Task[]> {
  const labelSelector = `${Label.project}=${project}`;
  return (await client.list(Tasks, { namespace, labelSelector })).items;
}

function volumesUsedBy(object: ApiObject): string[] {
  if (!isKind(Deployments, object)) return volumesOf(taskSpecOf(object) ?? {});
  const { template, slotVolumes, replicas = DEPLOYMENT_DEFAULTS.replicas } = object.spec;
  return Array.from({ length: replicas }, (_, slot) =>
    volumesOf(withSlotVolumes(template, slotVolumes, `${object.metadata.name}-${slot}`).spec),
  ).flat();
}

async function assertExist(
  client: Client,
  namespace: string,
  volumes: Iterable<string>,
): Promise<void> {
  for (const name of volumes) {
    if ((await client.find(Volumes, { namespace, name })) !== undefined) continue;
    throw failure(
      `that Release had volume/${name}, which has been deleted since. Run \`orchctl restore volume/${name}\` first. To start empty, deploy that version's files.`,
    );
  }
}

/**
 * What a pulled image keeps under VOLUME is likely a database's. A built one is replaced at every
 * deploy, so it counts only once the user mounts a volume there, and so shows that the data matters.
 */
function assertKeepsPaths(task: Task, title: string, next: TaskSpec): void {
  const { image = "", volumeMounts = [], volumes = [] } = next;
  const mountOver = (path: string): { name: string } | undefined =>
    volumeMounts.find(({ mountPath }) => isWithin(mountPath, path));
  const path = task.status.unkeptPaths?.find((each) => {
    const mount = mountOver(each);
    if (mount === undefined) return clusterImageOf(task.spec.image) === undefined;
    return volumes.find(({ name }) => name === mount.name)?.emptyDir === undefined;
  });
  const way = `Pass --accept-loss=${DataLoss.imageVolume} to go on.`;
  if (path !== undefined) {
    throw failure(
      `replacing ${title} would erase what its image keeps in ${path}, which is in no volume. Save it first, with a dump or \`orchctl cp ${task.metadata.name}:${path} saved\`, and mount a volume there. ${way}`,
    );
  }
  // Another image may keep its data elsewhere.
  const isSameImage = untagged(image) === untagged(task.spec.image ?? "");
  if (!isSameImage || clusterImageOf(image) !== undefined) return;
  const dropped = task.status.keptPaths?.find((each) => mountOver(each) === undefined);
  if (dropped !== undefined) {
    throw failure(
      `${title} would start empty: its image keeps its data in ${dropped}, where no volume would be mounted any more. Check the mount's path. ${way}`,
    );
  }
}

/** With a mistyped path, the program finds none of its files, and writes new ones into its container. */
function assertKeepsMounts(spec: TaskSpec, title: string, next: TaskSpec): void {
  for (const volume of volumesOf(spec)) {
    const paths = writtenPathsOf(next, volume);
    const left = writtenPathsOf(spec, volume).find((path) => !paths.includes(path));
    if (left === undefined || paths.length === 0) continue;
    throw failure(
      `${title} would have volume/${volume} at ${paths.join(", ")}, and no longer at ${left}. What it still writes there would not be kept in that volume. Check the path. If the move is meant, pass --accept-loss=${DataLoss.movedMount}.`,
    );
  }
}

function writtenPathsOf({ volumes = [], volumeMounts = [] }: TaskSpec, volume: string): string[] {
  return volumeMounts
    .filter(
      ({ name, readOnly }) =>
        !readOnly && volumes.some((each) => each.name === name && each.volume?.name === volume),
    )
    .map(({ mountPath }) => posix.resolve(mountPath));
}

/** The workload whose task may take this one's place: its own if that changes, or its own under a new name. */
function successorOf(
  task: Task,
  title: string,
  dryRuns: readonly Applied[],
): ApiObject | undefined {
  const own = dryRuns.find(({ after }) => titleOf(after) === title);
  if (own === undefined) {
    const repository = untagged(task.spec.image ?? "");
    return dryRuns.find(
      ({ after, verb }) =>
        verb === "created" && untagged(taskSpecOf(after)?.image ?? "") === repository,
    )?.after;
  }
  const [old, next] = [own.before, own.after].map((object) => ({
    spec: omit(taskSpecOf(object ?? {}) ?? {}, "pinnedImages"),
    metadata: getPath(object, ["spec", "template", "metadata"]),
  }));
  const isReplaced =
    !sameJson(old, next) ||
    readsChangedConfig(own.after, changedTitlesOf(dryRuns)) ||
    next?.spec.imagePullPolicy === "Always";
  return isReplaced ? own.after : undefined;
}
