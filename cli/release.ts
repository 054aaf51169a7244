// What `deploy` and `rollback` have in common.

import { changedTitlesOf, readsChangedConfig } from "../api/apply/changes.ts";
import { checkRelease, type Project } from "../api/apply/check-release.ts";
import type { ValidatedManifest } from "../api/apply/check.ts";
import {
  appliedObjectsOf,
  isAlreadyLive,
  makeRelease,
  tasksOfProject,
} from "../api/apply/make-release.ts";
import { isRemovable } from "../api/apply/prune.ts";
import type { Applied } from "../api/apply/write.ts";
import { Client } from "../api/client/client.ts";
import { stoppedReplicasOf } from "../api/diagnosis/stopped-replicas.ts";
import { unkeptDataOf } from "../api/diagnosis/unkept-data.ts";
import type { ManifestObject } from "../api/formats/manifest.ts";
import { builtIn } from "../api/objects/built-ins.ts";
import { Deployments } from "../api/objects/deployment.ts";
import { Images } from "../api/objects/image.ts";
import { titleOf } from "../api/objects/meta.ts";
import { isOver, liveAmong, type Release, RELEASE_DEFAULTS } from "../api/objects/release.ts";
import { taskSpecOf } from "../api/objects/workloads.ts";
import type { Command } from "commander";
import { interruption } from "./exit.ts";
import { type ClusterFlags, positiveDuration, withNamespace } from "./flags.ts";
import { followRelease } from "./follow/release.ts";
import { printUrls } from "./follow/urls.ts";
import { note, print, warn } from "./output/terminal.ts";

export interface ReleaseFlags extends ClusterFlags {
  detach?: boolean;
  timeout?: string;
  rollback: boolean;
  dryRun?: boolean;
}

export function withReleaseFlags(command: Command): Command {
  return withNamespace(command)
    .option("-d, --detach", "only make the Release, and do not follow it")
    .option(
      "--timeout <duration>",
      `fail, and go back, after this long; by default ${RELEASE_DEFAULTS.timeout}`,
      (value) => {
        positiveDuration(value);
        return value;
      },
    )
    .option("--no-rollback", "if it fails, leave everything as it stands")
    .option("--dry-run", "only check, and say what would change");
}

/** Makes a Release of `manifests`, unless they are live already, and follows it. */
export async function release(
  client: Client,
  { name: project, namespace, releases }: Project,
  manifests: readonly ValidatedManifest[],
  options: ReleaseFlags & {
    rollbackOf?: number;
    origin?: Release["spec"]["origin"];
    accepts(loss: string): boolean;
    prepare?(): Promise<void>;
  },
): Promise<Release | undefined> {
  const live = liveAmong(releases);
  if (
    live !== undefined &&
    releases.every(isOver) &&
    (await isAlreadyLive(client, live, manifests))
  ) {
    print(`${titleOf(live)} is already live`);
    await warnOfWhatIsDown(client, live);
    await printUrls(client, live);
    return live;
  }

  const { dryRuns, warnings, downtimes, untouched } = await checkRelease(
    client,
    { name: project, namespace, releases },
    manifests,
    { isRollback: options.rollbackOf !== undefined, accepts: options.accepts },
  );
  if (options.rollbackOf !== undefined) {
    note(`${options.dryRun ? "This would return" : "Returning"} to Release ${options.rollbackOf}.`);
  }
  if (options.dryRun) printDryRuns(dryRuns, live);
  for (const warning of [...warnings, ...stoppedReplicasOf(untouched)]) warn(warning);
  for (const downtime of downtimes) note(downtime);
  if (options.dryRun) return undefined;
  const ending = droppedFrom(live, dryRuns).filter((object) => taskSpecOf(object) !== undefined);
  if (ending.length > 0) note(`This removes ${ending.map(titleOf).join(", ")}.`);
  await options.prepare?.();
  const applied =
    releases.length === 0 ? await appliedObjectsOf(client, namespace, project, dryRuns) : [];
  if (applied.length > 0) {
    const adopted = await makeRelease(client, {
      project,
      namespace,
      objects: applied,
      adopted: true,
    });
    note(`${titleOf(adopted)} records what \`apply\` had made, to go back to.`);
  }
  const made = await makeRelease(client, {
    project,
    namespace,
    objects: manifests.map(({ object }) => object),
    rollbackOf: options.rollbackOf,
    noRollback: !options.rollback || undefined,
    timeout: options.timeout,
    origin: options.origin,
  });
  if (options.detach) {
    print(`${titleOf(made)} created`);
    return made;
  }
  note(`${titleOf(made)} created`);
  await followRelease(client, made, interruption());
  await warnOfUnkeptData(client, made);
  return made;
}

async function warnOfWhatIsDown(client: Client, live: Release): Promise<void> {
  const titles = new Set(live.spec.objects.map(titleOf));
  const { items } = await client.list(Deployments, { namespace: live.metadata.namespace });
  for (const deployment of items.filter((each) => titles.has(titleOf(each)))) {
    if (deployment.spec.replicas === 0) warn(`${titleOf(deployment)} is scaled to 0`);
    else if (!deployment.status.readyReplicas) warn(`${titleOf(deployment)} has no ready task`);
  }
  const tasks = await tasksOfProject(client, live.metadata.namespace, live.spec.project);
  for (const warning of stoppedReplicasOf(tasks)) warn(warning);
}

/** Only a task that has started knows what its image declares. */
export async function warnOfUnkeptData(client: Client, { metadata, spec }: Release): Promise<void> {
  const tasks = await tasksOfProject(client, metadata.namespace, spec.project);
  for (const warning of unkeptDataOf(tasks)) warn(warning);
}

function printDryRuns(dryRuns: readonly Applied[], live: Release | undefined): void {
  const say = (object: ManifestObject, verb: string): void =>
    print(`${titleOf(object)} ${verb} (dry run)`);
  const changed = changedTitlesOf(dryRuns);
  for (const { after, verb } of dryRuns) {
    if (verb === "created" && after.kind === Images.kind) say(after, "built");
    else if (verb === "unchanged" && readsChangedConfig(after, changed)) {
      say(after, "restarted for its config");
    } else say(after, verb);
  }
  for (const object of droppedFrom(live, dryRuns)) say(object, "deleted");
}

function droppedFrom(live: Release | undefined, dryRuns: readonly Applied[]): ManifestObject[] {
  const titles = new Set(dryRuns.map(({ after }) => titleOf(after)));
  return (live?.spec.objects ?? []).filter((object) => {
    const kind = builtIn(object.apiVersion, object.kind);
    return !titles.has(titleOf(object)) && (kind === undefined || isRemovable({ kind }));
  });
}
