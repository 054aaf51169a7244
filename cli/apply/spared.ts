import type { ValidatedManifest } from "../../api/apply/check.ts";
import type { Stored } from "../../api/apply/superseded.ts";
import type { Client } from "../../api/client/client.ts";
import { isKind } from "../../api/objects/definition.ts";
import { Deployments } from "../../api/objects/deployment.ts";
import { type ApiObject, isDeleting, controllerOf, titleOf } from "../../api/objects/meta.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Releases } from "../../api/objects/release.ts";
import { Volumes } from "../../api/objects/volume.ts";
import { Label } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { note, warn } from "../output/terminal.ts";

/** Without --volumes, deleting files keeps their Volumes, and each Namespace that holds any. It says so. */
export async function sparedAmong(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<Set<ValidatedManifest>> {
  const spared = new Set<ValidatedManifest>();
  for (const manifest of manifests) {
    const { kind, object } = manifest;
    if (kind === Volumes) {
      spared.add(manifest);
      noteSpared(object);
    }
    const held = kind === Namespaces ? await lastingVolumesIn(client, object.metadata.name) : [];
    if (held.length > 0) {
      spared.add(manifest);
      note(
        `${titleOf(object)} is kept, since it holds ${held.join(", ")}; --volumes deletes it too`,
      );
    }
  }
  return spared;
}

export function noteSpared(volume: Parameters<typeof titleOf>[0]): void {
  note(`${titleOf(volume)} is kept, with its data; --volumes deletes it too`);
}

/** Those of Compose's anonymous volumes. A StatefulSet's claims are never its file's to delete. */
export async function slotVolumesOf(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<Stored[]> {
  const found: Stored[] = [];
  for (const {
    kind,
    object: { metadata },
  } of manifests) {
    if (kind !== Deployments || metadata.labels?.[Label.service] === undefined) continue;
    const labelSelector = `${Label.deployment}=${metadata.name}`;
    const { items } = await client.list(Volumes, { namespace: metadata.namespace, labelSelector });
    found.push(...items.map((object) => ({ kind: Volumes, object })));
  }
  return found;
}

/** Those that a project's Releases made, and that its files no longer name. */
export async function noteEarlierVolumes(
  client: Client,
  deployed: readonly Stored[],
  manifests: readonly ValidatedManifest[],
): Promise<void> {
  const told = new Set(manifests.map(({ object }) => titleOf(object)));
  for (const made of deployed.flatMap(({ object }) =>
    isKind(Releases, object) ? object.spec.objects : [],
  )) {
    if (made.kind !== Volumes.kind || told.has(titleOf(made))) continue;
    told.add(titleOf(made));
    if (await client.find(Volumes, made.metadata)) {
      note(`${titleOf(made)}, which an earlier Release had, is kept`);
    }
  }
}

export async function warnOfErasedVolumes(client: Client, namespace: ApiObject): Promise<void> {
  const held = await ignoreErrors(["Forbidden"], lastingVolumesIn(client, namespace.metadata.name));
  if (held?.length) warn(`deleting ${titleOf(namespace)} erases the data of ${held.join(", ")}`);
}

/** The titles of a namespace's Volumes, other than workspaces, which go with their Runs. */
async function lastingVolumesIn(client: Client, namespace: string): Promise<string[]> {
  const { items } = await client.list(Volumes, { namespace });
  return items
    .filter((volume) => controllerOf(volume) === undefined && !isDeleting(volume))
    .map(titleOf);
}
