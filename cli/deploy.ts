// What `orchctl deploy` and a pipeline's deploy step have in common.

import { statSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import { applyAll } from "../api/apply/apply.ts";
import type { ValidatedManifest } from "../api/apply/check.ts";
import { releasesOf } from "../api/apply/make-release.ts";
import type { Client } from "../api/client/client.ts";
import { diagnosticsFor, InvalidInput } from "../api/formats/diagnostic.ts";
import { slug } from "../api/formats/names.ts";
import { titleOf } from "../api/objects/meta.ts";
import { Namespaces } from "../api/objects/namespace.ts";
import { Nodes } from "../api/objects/node.ts";
import { liveAmong, type Release } from "../api/objects/release.ts";
import { Runs } from "../api/objects/run.ts";
import { Label } from "../api/objects/well-known.ts";
import { taskSpecOf } from "../api/objects/workloads.ts";
import { ignoreErrors } from "../api/wire/status.ts";
import { machineId } from "../system/machine-id.ts";
import { acceptsLoss, type FileFlags } from "./apply/file-flags.ts";
import type { Uploads } from "./apply/uploads.ts";
import { badUsage, failure, interruption } from "./exit.ts";
import { release, type ReleaseFlags } from "./release.ts";
import type { Session } from "./session.ts";

interface DeployOptions extends ReleaseFlags, FileFlags {
  origin?: Release["spec"]["origin"];
  storeLogins(project: string): Promise<void>;
}

/** Returns the Release that it made or that was live already, unless it is a dry run. */
export async function deployManifests(
  session: Session,
  manifests: readonly ValidatedManifest[],
  uploads: Uploads,
  flags: DeployOptions,
): Promise<Release | undefined> {
  const { client } = session;
  const name = projectNameOf(manifests, flags.project, flags.filename);
  const namespace =
    onlyOne(
      manifests.flatMap(({ object }) => object.metadata.namespace ?? []),
      "namespace",
    ) ?? session.namespace;
  const [releases] = await Promise.all([
    releasesOf(client, namespace, name),
    checkBinds(client, manifests),
  ]);

  if (flags.project === undefined) assertSameProject(name, manifests, releases);
  if (flags.origin !== undefined) {
    await assertNotOutdated(client, namespace, flags.origin.run, releases);
  }

  return release(client, { name, namespace, releases }, manifests, {
    ...flags,
    accepts: acceptsLoss(flags),
    async prepare() {
      // The Release itself has to be in it.
      const home = manifests.filter(
        ({ kind, object }) => kind === Namespaces && object.metadata.name === namespace,
      );
      if (home.length > 0 && (await client.find(Namespaces, { name: namespace })) === undefined) {
        await applyAll(client, home, {});
      }
      await flags.storeLogins(name);
      await uploads.send(
        client,
        manifests.map(({ object }) => object),
        interruption(),
      );
    },
  });
}

/** Two repositories may each keep their manifests in a folder of one name, and must not replace each other. */
function assertSameProject(
  name: string,
  manifests: readonly ValidatedManifest[],
  releases: readonly Release[],
): void {
  const live = liveAmong(releases);
  const objects = manifests.map(({ object }) => object);
  if (live === undefined || objects.some(({ metadata }) => metadata.labels?.[Label.project])) {
    return;
  }
  const running = live.spec.objects.filter((object) => taskSpecOf(object)).map(titleOf);
  if (running.length === 0 || objects.some((object) => running.includes(titleOf(object)))) return;
  throw failure(
    `these files count as the project ${name}, after their folder, but have nothing of what ${titleOf(live)} runs, such as ${running[0]}. Give --project ${name} to replace all that, or another name to run beside it.`,
  );
}

/** A Run that is retried, or that was overtaken, must not put its older code over a later Run's. */
async function assertNotOutdated(
  client: Client,
  namespace: string,
  run: string | undefined,
  releases: readonly Release[],
): Promise<void> {
  const own = run === undefined ? undefined : await client.find(Runs, { namespace, name: run });
  if (own === undefined) return;
  const later = releases.find(({ metadata, spec, status }) => {
    const [, pipeline, number] = /^(.*)-(\d+)$/.exec(spec.origin?.run ?? "") ?? [];
    return (
      (status.phase === "Live" || status.phase === "Superseded") &&
      pipeline === own.spec.pipeline &&
      Number(number) > own.spec.number &&
      // A pipeline that is deleted and applied again counts from 1.
      metadata.creationTimestamp > own.metadata.creationTimestamp
    );
  });
  if (later === undefined) return;
  throw failure(
    `the later run/${later.spec.origin?.run} has deployed ${titleOf(later)} since. To go back on purpose, use \`orchctl rollback\`, or start a new Run with --commit.`,
  );
}

function onlyOne(values: readonly string[], what: string): string | undefined {
  const [first, second] = new Set(values);
  if (second !== undefined) {
    throw badUsage(
      `a Release is of one ${what}, but the files have ${first} and ${second}; deploy each by itself`,
    );
  }
  return first;
}

/** Compose's name for it, or else that of the folder that the files are in. */
function projectNameOf(
  manifests: readonly ValidatedManifest[],
  given: string | undefined,
  [first = "."]: readonly string[],
): string {
  const labelled = onlyOne(
    manifests.flatMap(({ object }) => object.metadata.labels?.[Label.project] ?? []),
    "project",
  );
  if (labelled !== undefined) return labelled;
  const path = resolve(first === "-" ? "." : first);
  return slug(given ?? basename(statSync(path).isDirectory() ? path : dirname(path)), 32);
}

/** A bind that is not shipped needs this machine to be a node. */
async function checkBinds(client: Client, manifests: readonly ValidatedManifest[]): Promise<void> {
  const machine = machineId();
  const bound = manifests.find(
    ({ object }) => taskSpecOf(object)?.nodeSelector?.[Label.machine] === machine,
  );
  if (bound === undefined) return;
  const nodes = await ignoreErrors(
    ["Forbidden"],
    client.list(Nodes, { labelSelector: `${Label.machine}=${machine}` }),
  );
  if (nodes?.items.length !== 0) return;
  const message =
    "it has a writable bind of this machine's files, and this machine is no node of the cluster. Add :ro to ship the files, or use a named volume for data.";
  throw new InvalidInput(diagnosticsFor(bound, [{ path: [], message }]));
}
