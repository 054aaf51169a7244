// The client's side of a Release: finding out whether one is needed, and making it.

import pLimit from "p-limit";
import { sameJson } from "../../system/json.ts";
import { Client } from "../client/client.ts";
import { lastOfEach } from "../formats/compose/layers.ts";
import { ConfigMaps } from "../objects/config-map.ts";
import { isKind, type Kind } from "../objects/definition.ts";
import { Images } from "../objects/image.ts";
import { Ingresses } from "../objects/ingress.ts";
import { NetworkPolicies } from "../objects/network-policy.ts";
import { type ApiObject, controllerOf, isDeleting, titleOf } from "../objects/meta.ts";
import {
  byNumber,
  isConfig,
  type Release,
  type ReleasedObject,
  releaseName,
  Releases,
} from "../objects/release.ts";
import { Secrets } from "../objects/secret.ts";
import { Services } from "../objects/service.ts";
import { type Task, Tasks } from "../objects/task.ts";
import { containersOf } from "../objects/task/accessors.ts";
import { Annotation, Label } from "../objects/well-known.ts";
import { isOneShot, taskSpecOf, WORKLOAD_KINDS } from "../objects/workloads.ts";
import { ignoreErrors } from "../wire/status.ts";
import { applyAll } from "./apply.ts";
import type { ValidatedManifest } from "./check.ts";
import {
  allPinsOf,
  asWritten,
  checkObjects,
  configCopyOf,
  readObjects,
  withoutData,
} from "./release.ts";
import type { Applied } from "./write.ts";

export interface ReleaseRequest extends Pick<
  Release["spec"],
  "project" | "rollbackOf" | "noRollback" | "timeout" | "adopted" | "origin"
> {
  namespace: string;
  objects: readonly ReleasedObject[];
}

/** Oldest first. */
export async function releasesOf(
  client: Client,
  namespace: string,
  project: string,
): Promise<Release[]> {
  const { items } = await client.list(Releases, {
    namespace,
    labelSelector: `${Label.project}=${project}`,
  });
  return items.filter(({ spec }) => spec.project === project).toSorted(byNumber);
}

/** Whether it is of a project that has Releases, and not of one that only `apply` has made. */
export async function isDeployed(client: Client, { metadata }: ApiObject): Promise<boolean> {
  const { namespace = "", labels } = metadata;
  const project = labels?.[Label.project];
  return project !== undefined && (await releasesOf(client, namespace, project)).length > 0;
}

export async function tasksOfProject(
  client: Client,
  namespace: string | undefined,
  project: string,
): Promise<Task[]> {
  const labelSelector = `${Label.project}=${project}`;
  return (await client.list(Tasks, { namespace, labelSelector })).items;
}

/** Whether `live` has these objects, and the cluster still has what it wrote. */
export async function isAlreadyLive(
  client: Client,
  live: Release,
  manifests: readonly ValidatedManifest[],
): Promise<boolean> {
  const alwaysPulls = manifests.some(({ object }) =>
    containersOf(taskSpecOf(object) ?? {}).some(
      ({ imagePullPolicy }) => imagePullPolicy === "Always",
    ),
  );
  // Only a pull can tell whether such a tag has moved.
  if (
    live.spec.adopted ||
    (alwaysPulls && manifests.every(({ object }) => taskSpecOf(object)?.pinnedImages === undefined))
  ) {
    return false;
  }
  if (!(await hasObjects(client, live, manifests))) return false;
  const pins = allPinsOf(live);
  const written = manifests.map((manifest) => asWritten(manifest, pins));
  // A later Release that failed leaves its own one-shots, and an Image's secrets are those of its first Release.
  const lasting = written.filter(({ kind, object }) => kind !== Images && !isOneShot(object));
  const dryRuns = await applyAll(client, lasting, { dryRun: true, accepts: () => true });
  return dryRuns.every(({ verb }) => verb === "unchanged");
}

/** Whether `release` has these objects and no others, with the same config and images. */
export async function hasObjects(
  client: Client,
  release: Release,
  manifests: readonly ValidatedManifest[],
): Promise<boolean> {
  const { objects } = await readObjects(client, release);
  const pins = allPinsOf(release);
  const has = new Map(objects.map((object) => [titleOf(object), object]));
  const isSame = (manifest: ValidatedManifest): boolean => {
    const object = has.get(titleOf(manifest.object));
    return (
      object !== undefined &&
      sameJson(asWritten({ ...manifest, object }, pins).object, asWritten(manifest, pins).object)
    );
  };
  return objects.length === manifests.length && manifests.every(isSame);
}

/** Takes the next number, and then writes the copies of its config, for which the Release waits. */
export async function makeRelease(
  client: Client,
  { namespace, objects, ...spec }: ReleaseRequest,
): Promise<Release> {
  const last = (await releasesOf(client, namespace, spec.project)).at(-1);
  // Somebody else may take a number first.
  for (let number = spec.adopted ? 0 : (last?.spec.number ?? 0) + 1; ; number++) {
    const metadata = { namespace, name: releaseName(spec.project, number) };
    const release = await ignoreErrors(
      spec.adopted ? [] : ["AlreadyExists"],
      client.create(Releases, {
        metadata,
        spec: { ...spec, number, objects: objects.map(withoutData) },
      }),
    );
    if (release === undefined) continue;
    await pLimit(8).map(objects, async (object, index) => {
      if (!isConfig(object)) return;
      const kind: Kind = object.kind === Secrets.kind ? Secrets : ConfigMaps;
      await client.create(kind, configCopyOf(release, object, index));
    });
    return release;
  }
}

const ADOPTED_KINDS: readonly Kind[] = [
  Secrets,
  ConfigMaps,
  NetworkPolicies,
  Services,
  Ingresses,
  ...WORKLOAD_KINDS,
];

/** What `apply` has made of a project, as it stands. Empty unless something of it runs. */
export async function appliedObjectsOf(
  client: Client,
  namespace: string,
  project: string,
  dryRuns: readonly Applied[],
): Promise<ReleasedObject[]> {
  const labelSelector = `${Label.project}=${project}`;
  const lists = await Promise.all(
    ADOPTED_KINDS.map((kind) =>
      ignoreErrors(["Forbidden"], client.list(kind, { namespace, labelSelector })),
    ),
  );
  const labelled = lists
    .flatMap((list) => list?.items ?? [])
    .filter(({ metadata }) => metadata.annotations?.[Annotation.lastApplied] !== undefined);
  const stored = lastOfEach(
    [...labelled, ...dryRuns.flatMap(({ before }) => before ?? [])],
    ({ metadata }) => metadata.uid,
  ).filter(
    (object) =>
      controllerOf(object) === undefined && !isDeleting(object) && !isKind(Images, { ...object }),
  );
  if (!stored.some((object) => taskSpecOf(object) !== undefined)) return [];
  return (await checkObjects(client, stored, namespace)).map(({ object }) => object);
}
