// A Release's objects, as they are stored in it and as they are written to the cluster.

import pLimit from "p-limit";
import { getOwn, omit, unsafeCast } from "../../system/json.ts";
import { Client } from "../client/client.ts";
import { built, type ManifestObject, unlessEmpty } from "../formats/manifest.ts";
import { ConfigMaps } from "../objects/config-map.ts";
import { DaemonSets } from "../objects/daemon-set.ts";
import { isKind, type Kind } from "../objects/definition.ts";
import { Deployments } from "../objects/deployment.ts";
import {
  type ApiObject,
  controllerOf,
  type Draft,
  ownedBy,
  refInNamespace,
  titleOf,
} from "../objects/meta.ts";
import {
  configCopyName,
  isConfig,
  type Release,
  RELEASE_DEFAULTS,
  type ReleasedObject,
} from "../objects/release.ts";
import { dataIn, Secrets } from "../objects/secret.ts";
import { Services } from "../objects/service.ts";
import { Tasks } from "../objects/task.ts";
import { imagesOf, withoutOneShots } from "../objects/task/accessors.ts";
import type { Pins } from "../objects/task/images.ts";
import type { TaskSpec } from "../objects/task/spec.ts";
import { Annotation } from "../objects/well-known.ts";
import { isOneShot, taskSpecOf } from "../objects/workloads.ts";
import { checkManifests, type ValidatedManifest } from "./check.ts";

export function isVerification(object: ManifestObject): boolean {
  return isOneShot(object) && object.metadata.annotations?.[Annotation.verify] === "true";
}

/** The object as the Release's spec has it. */
export function withoutData(object: ReleasedObject): ReleasedObject {
  return isConfig(object)
    ? unsafeCast<ReleasedObject>(omit({ ...object }, "data", "binaryData"))
    : object;
}

/** What holds the data of the Secret or ConfigMap at `index`. */
export function configCopyOf(
  release: Release,
  object: ReleasedObject,
  index: number,
): Draft<ApiObject> & { immutable: true } {
  const metadata = {
    ...refInNamespace(release, configCopyName(release, index)),
    ownerReferences: [ownedBy(release)],
  };
  return {
    ...omit({ ...object }, "metadata"),
    metadata,
    immutable: true,
  };
}

/** Its objects with their data. `missing` are those whose copy is not there, which are left out. */
export async function readObjects(
  client: Client,
  release: Release,
): Promise<{ objects: ReleasedObject[]; missing: ReleasedObject[] }> {
  const found = await pLimit(8).map(release.spec.objects, async (object, index) => {
    if (!isConfig(object)) return object;
    const kind: Kind = object.kind === Secrets.kind ? Secrets : ConfigMaps;
    const copy = await client.find(kind, refInNamespace(release, configCopyName(release, index)));
    return copy && controllerOf(copy)?.uid === release.metadata.uid
      ? { ...object, ...dataIn(copy) }
      : undefined;
  });
  return {
    objects: found.filter((object) => object !== undefined),
    missing: release.spec.objects.filter((_, index) => found[index] === undefined),
  };
}

/** Throws InvalidInput, whose messages name each object in place of a file. */
export function checkObjects(
  client: Client,
  objects: readonly ReleasedObject[],
  namespace: string | undefined,
): Promise<ValidatedManifest[]> {
  const manifests = objects.map((object) => built(object, () => ({ file: titleOf(object) })));
  return checkManifests(manifests, { client, namespace, enforceNamespace: true });
}

/** What a Release's own files say of a workload's images, or else what it has found. */
export function pinsOf(
  object: ManifestObject,
  found: Release["status"]["images"],
): Pins | undefined {
  const spec = taskSpecOf(object) ?? {};
  const all = { ...getOwn(found, titleOf(object)), ...spec.pinnedImages };
  return unlessEmpty(
    Object.fromEntries(Object.entries(all).filter(([image]) => imagesOf(spec).includes(image))),
  );
}

/** The manifest as a Release writes it. */
export function asWritten(
  manifest: ValidatedManifest,
  images: Release["status"]["images"],
): ValidatedManifest {
  const { object } = manifest;
  // The Release runs the one-shots first, and their later failure must not keep this version from starting.
  const pinned = <Spec extends TaskSpec>(spec: Spec): Spec => ({
    ...withoutOneShots(spec),
    pinnedImages: pinsOf(object, images),
  });
  const changedTo = (change: object): ValidatedManifest => ({
    ...manifest,
    // Through JSON, since a field that is undefined has to be absent for the merge to remove it.
    object: unsafeCast<ValidatedManifest["object"]>(
      JSON.parse(JSON.stringify({ ...object, ...change })),
    ),
  });

  if (isKind(Tasks, object)) return changedTo({ spec: pinned(object.spec) });
  if (isKind(Deployments, object) || isKind(DaemonSets, object)) {
    const { template } = object.spec;
    const usual = { minUptimeSeconds: RELEASE_DEFAULTS.minUptimeSeconds, imageHealthcheck: true };
    return changedTo({
      spec: { ...usual, ...object.spec, template: { ...template, spec: pinned(template.spec) } },
    });
  }
  if (!isKind(Services, object)) return manifest;
  const annotations = { [Annotation.holdRequests]: "true", ...object.metadata.annotations };
  return changedTo({ metadata: { ...object.metadata, annotations } });
}

export function asWrittenBy(
  release: Release,
  manifests: readonly ValidatedManifest[],
): ValidatedManifest[] {
  return manifests.map((manifest) =>
    release.spec.adopted ? manifest : asWritten(manifest, release.status.images),
  );
}

/** By workload, all that a Release has pinned. */
export function allPinsOf(release: Release | undefined): NonNullable<Release["status"]["images"]> {
  return Object.fromEntries(
    (release?.spec.objects ?? []).flatMap((object) => {
      const pins = pinsOf(object, release?.status.images);
      return pins === undefined ? [] : [[titleOf(object), pins]];
    }),
  );
}
