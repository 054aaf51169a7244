// What `deploy` and `rollback` have in common.

import { applyAll } from "../api/apply/apply.ts";
import type { ValidatedManifest } from "../api/apply/check.ts";
import { appliedObjectsOf, isAlreadyLive, makeRelease } from "../api/apply/make-release.ts";
import { isRemovable } from "../api/apply/prune.ts";
import { allPinsOf, asWritten } from "../api/apply/release.ts";
import { assertRoutesFree, checkRoutesToDropped } from "../api/apply/taken-routes.ts";
import type { Applied } from "../api/apply/write.ts";
import { Client } from "../api/client/client.ts";
import type { ManifestObject } from "../api/formats/manifest.ts";
import { builtIn } from "../api/objects/built-ins.ts";
import { Deployments } from "../api/objects/deployment.ts";
import { Images } from "../api/objects/image.ts";
import { titleOf } from "../api/objects/meta.ts";
import { isOver, type Release, RELEASE_DEFAULTS } from "../api/objects/release.ts";
import type { Command } from "commander";
import { changedTitlesOf, readsChangedConfig } from "../controllers/cluster/release/plan.ts";
import { interruption } from "./exit.ts";
import { type ClusterFlags, positiveDuration, withNamespace } from "./flags.ts";
import { followRelease } from "./follow/release.ts";
import { printUrls } from "./follow/urls.ts";
import { checkLosses, warnOfUnkeptData } from "./losses/losses.ts";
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

export interface Project {
  name: string;
  namespace: string;
  /** Oldest first. */
  releases: readonly Release[];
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
  const live = releases.findLast(({ status }) => status.phase === "Live");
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

  await assertRoutesFree(client, project, manifests, live);
  for (const warning of await checkRoutesToDropped(client, manifests, live)) warn(warning);
  const dryRuns = await check(client, live, manifests, options);
  await checkLosses(
    client,
    { name: project, namespace },
    {
      live,
      dryRuns,
      isRollback: options.rollbackOf !== undefined,
      accepts: options.accepts,
    },
  );
  if (options.dryRun) return undefined;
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
  const aim =
    options.rollbackOf === undefined ? "" : `, to return to Release ${options.rollbackOf}`;
  note(`${titleOf(made)} created${aim}`);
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
}

/** The loop checks all this again. Here a refusal comes with its line, and before anything is uploaded. */
async function check(
  client: Client,
  live: Release | undefined,
  manifests: readonly ValidatedManifest[],
  { accepts, dryRun }: { accepts(loss: string): boolean; dryRun?: boolean },
): Promise<Applied[]> {
  const pins = allPinsOf(live);
  const say = (object: ManifestObject, verb: string): void => {
    if (dryRun) print(`${titleOf(object)} ${verb} (dry run)`);
  };
  const dryRuns = await applyAll(
    client,
    manifests.map((manifest) => asWritten(manifest, pins)),
    {
      dryRun: true,
      // A Release stops a service that has been renamed before it starts the new one.
      accepts: (loss) => loss === "second-writer" || accepts(loss),
    },
  );
  const changed = changedTitlesOf(dryRuns);
  for (const { after, verb } of dryRuns) {
    if (verb === "created" && after.kind === Images.kind) say(after, "built");
    else if (verb === "unchanged" && readsChangedConfig(after, changed)) {
      say(after, "restarted for its config");
    } else say(after, verb);
  }
  const titles = new Set(manifests.map(({ object }) => titleOf(object)));
  for (const object of live?.spec.objects ?? []) {
    const kind = builtIn(object.apiVersion, object.kind);
    const isKept = kind !== undefined && !isRemovable({ kind });
    if (!titles.has(titleOf(object)) && !isKept) say(object, "deleted");
  }
  return dryRuns;
}
