// What a Release would take from a project that is running: data, secrets or a domain.

import type { Applied } from "../../api/apply/write.ts";
import type { Client } from "../../api/client/client.ts";
import { unkeptDataOf } from "../../api/diagnosis/unkept-data.ts";
import { DaemonSets } from "../../api/objects/daemon-set.ts";
import { isKind } from "../../api/objects/definition.ts";
import { DEPLOYMENT_DEFAULTS, Deployments, withSlotVolumes } from "../../api/objects/deployment.ts";
import { type ApiObject, controllerOf, isDeleting, titleOf } from "../../api/objects/meta.ts";
import { Nodes } from "../../api/objects/node.ts";
import type { Release } from "../../api/objects/release.ts";
import { hasFinished, type Task, Tasks } from "../../api/objects/task.ts";
import { volumesOf } from "../../api/objects/task/accessors.ts";
import { untagged } from "../../api/objects/task/images.ts";
import type { TaskSpec } from "../../api/objects/task/spec.ts";
import { writesHostPath } from "../../api/objects/task/writers.ts";
import { type Volume, Volumes } from "../../api/objects/volume.ts";
import { Label } from "../../api/objects/well-known.ts";
import { taskSpecOf } from "../../api/objects/workloads.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { changedTitlesOf, readsChangedConfig } from "../../controllers/cluster/release/plan.ts";
import { getPath, omit, sameJson } from "../../system/json.ts";
import { failure } from "../exit.ts";
import { warn } from "../output/terminal.ts";
import { checkDomains } from "./domains.ts";
import { imageDataProblem } from "./image-data.ts";
import { mountProblem } from "./mounts.ts";
import { Loss } from "./names.ts";
import { secretProblem } from "./secrets.ts";
import { serviceProblems } from "./services.ts";

interface Change {
  live: Release | undefined;
  /** What writing each of the new Release's objects would do. */
  dryRuns: readonly Applied[];
  isRollback: boolean;
  accepts(loss: string): boolean;
}

/** Throws for a loss that has not been accepted, or if an earlier version would come back without its data. Warns of what is left behind. */
export async function checkLosses(
  client: Client,
  { name, namespace }: { name: string; namespace: string },
  { live, dryRuns, isRollback, accepts }: Change,
): Promise<void> {
  const objects = dryRuns.map(({ after }) => after);
  const wanted = new Set(objects.flatMap(volumesUsedBy));
  const [tasks, { items: volumes }] = await Promise.all([
    tasksOfProject(client, namespace, name),
    wanted.size === 0 ? { items: [] } : client.list(Volumes, { namespace }),
  ]);
  if (isRollback) assertExist(wanted, volumes);
  const usedVolumes = new Set(
    volumes.filter(({ status }) => status.nodeName).map(({ metadata }) => metadata.name),
  );
  const running = tasks.filter((task) => !hasFinished(task) && !isDeleting(task));
  const changed = changedTitlesOf(dryRuns);
  const refusals = running.flatMap((task) => {
    const owner = controllerOf(task);
    const title = titleOf(owner ? { kind: owner.kind, metadata: owner } : task);
    const after = successorOf(task, title, dryRuns, changed);
    if (after === undefined) return [];
    const next = specOfSlot(after, task.metadata.labels?.[Label.slot] ?? "0");
    return Object.entries({
      [Loss.imageVolume]: imageDataProblem(task, next),
      [Loss.changedMount]: mountProblem(task.spec, next, { usedVolumes, isRollback }),
      [Loss.emptiedSecret]: secretProblem(task.spec, next),
    })
      .filter(([loss, problem]) => problem !== undefined && !accepts(loss))
      .map(([, problem]) => `the new task of ${title} ${problem}`);
  });
  // An earlier Release has run without what came later.
  if (!isRollback && !accepts(Loss.droppedService)) {
    refusals.push(
      ...serviceProblems(
        live?.spec.objects ?? [],
        dryRuns.map(({ manifest }) => manifest.object),
      ),
    );
  }
  if (refusals.length > 0) throw failure(Array.from(new Set(refusals)).join("\n       "));
  checkDomains(live?.spec.objects ?? [], objects, isRollback || accepts(Loss.droppedDomain));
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

function specOfSlot(object: ApiObject, slot: string): TaskSpec {
  if (!isKind(Deployments, object)) return taskSpecOf(object) ?? {};
  const { template, slotVolumes } = object.spec;
  return withSlotVolumes(template, slotVolumes, `${object.metadata.name}-${slot}`).spec;
}

function volumesUsedBy(object: ApiObject): string[] {
  const length = isKind(Deployments, object)
    ? (object.spec.replicas ?? DEPLOYMENT_DEFAULTS.replicas)
    : 1;
  return Array.from({ length }, (_, slot) => volumesOf(specOfSlot(object, String(slot)))).flat();
}

function assertExist(wanted: Iterable<string>, volumes: readonly Volume[]): void {
  for (const name of wanted) {
    if (volumes.some(({ metadata }) => metadata.name === name)) continue;
    throw failure(
      `that Release had volume/${name}, which has been deleted since. Run \`orchctl restore volume/${name}\` first. To start empty, deploy that version's files.`,
    );
  }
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
