// What a Release would take from a project that is running: data, secrets or a domain.

import type { Client } from "../../client/client.ts";
import { DaemonSets } from "../../objects/daemon-set.ts";
import { isKind } from "../../objects/definition.ts";
import { titleOf } from "../../objects/meta.ts";
import { Nodes } from "../../objects/node.ts";
import type { Release } from "../../objects/release.ts";
import type { Task } from "../../objects/task.ts";
import { volumesOf } from "../../objects/task/accessors.ts";
import { writesHostPath } from "../../objects/task/writers.ts";
import { type Volume, Volumes } from "../../objects/volume.ts";
import { taskSpecOf } from "../../objects/workloads.ts";
import { ignoreErrors } from "../../wire/status.ts";
import { type Replacement, volumesUsedBy } from "../changes.ts";
import type { Applied } from "../write.ts";
import { checkDomains } from "./domains.ts";
import { imageDataProblem } from "./image-data.ts";
import { mountProblem } from "./mounts.ts";
import { Loss, refusal } from "./names.ts";
import { passwordProblem, secretProblem } from "./secrets.ts";
import { serviceProblems } from "./services.ts";

interface Change {
  live: Release | undefined;
  running: readonly Task[];
  /** Of the running tasks. */
  replacements: readonly Replacement[];
  /** What writing each of the new Release's objects would do. */
  dryRuns: readonly Applied[];
  isRollback: boolean;
  accepts(loss: string): boolean;
}

/** Throws for a loss that has not been accepted, or if an earlier version would come back without its data. Returns warnings of what is left behind. */
export async function checkLosses(
  client: Client,
  namespace: string,
  { live, running, replacements, dryRuns, isRollback, accepts }: Change,
): Promise<string[]> {
  const objects = dryRuns.map(({ after }) => after);
  const wanted = new Set(objects.flatMap(volumesUsedBy));
  const volumes = wanted.size === 0 ? [] : (await client.list(Volumes, { namespace })).items;
  if (isRollback) assertExist(wanted, volumes);
  const usedVolumes = new Set(
    volumes.filter(({ status }) => status.nodeName).map(({ metadata }) => metadata.name),
  );
  const refusals = replacements.flatMap(({ task, title, next }) =>
    Object.entries({
      [Loss.imageVolume]: imageDataProblem(task, next),
      [Loss.changedMount]: mountProblem(task.spec, next, { usedVolumes, isRollback }),
      [Loss.emptiedSecret]: secretProblem(task.spec, next),
      [Loss.changedPassword]: passwordProblem(task.spec, next, dryRuns),
    })
      .filter(([loss, problem]) => problem !== undefined && !accepts(loss))
      .map(([, problem]) => `the new task of ${title} ${problem}`),
  );
  // An earlier Release has run without what came later.
  if (!isRollback && !accepts(Loss.droppedService)) {
    refusals.push(
      ...serviceProblems(
        live?.spec.objects ?? [],
        dryRuns.map(({ manifest }) => manifest.object),
      ),
    );
  }
  if (refusals.length > 0) throw refusal(Array.from(new Set(refusals)).join("\n       "));
  return [
    ...checkDomains(live?.spec.objects ?? [], objects, isRollback || accepts(Loss.droppedDomain)),
    ...running
      .flatMap(({ spec }) => volumesOf(spec))
      .filter((volume) => !wanted.has(volume))
      .map((volume) => `volume/${volume} will no longer be used. It is kept, with its data.`),
    ...(await unpinnedWritersIn(client, dryRuns)),
  ];
}

async function unpinnedWritersIn(client: Client, dryRuns: readonly Applied[]): Promise<string[]> {
  const unpinned = dryRuns.filter(({ after }) => {
    const spec = taskSpecOf(after) ?? {};
    const placement = spec.nodeName ?? spec.nodeSelector ?? spec.nodeRequirements;
    return !isKind(DaemonSets, after) && writesHostPath(spec) && placement === undefined;
  });
  if (unpinned.length === 0) return [];
  const nodes = await ignoreErrors(["Forbidden"], client.list(Nodes));
  if (nodes?.items.length === 1) return [];
  return unpinned.map(
    ({ after }) =>
      `${titleOf(after)} writes a folder of its node, and may start on another, where that is empty. Use a named volume, or pin it to one node.`,
  );
}

function assertExist(wanted: Iterable<string>, volumes: readonly Volume[]): void {
  for (const name of wanted) {
    if (volumes.some(({ metadata }) => metadata.name === name)) continue;
    throw refusal(
      `that Release had volume/${name}, which has been deleted since. Run \`orchctl restore volume/${name}\` first. To start empty, deploy that version's files.`,
    );
  }
}
