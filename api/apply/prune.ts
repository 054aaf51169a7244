import { InputError } from "../../system/errors.ts";
import type { Client } from "../client/client.ts";
import { discoverKinds, type Found, preferredVersions } from "../client/discovery.ts";
import { CustomResourceDefinitions } from "../objects/crd.ts";
import { type Kind, resourceOf } from "../objects/definition.ts";
import { Images } from "../objects/image.ts";
import { type ApiObject, isDeleting, controllerOf, titleOf } from "../objects/meta.ts";
import { Namespaces } from "../objects/namespace.ts";
import { Volumes } from "../objects/volume.ts";
import { Annotation, Label } from "../objects/well-known.ts";
import { LABEL_VALUE } from "../schema/scalars.ts";
import { ignoreErrors } from "../wire/status.ts";
import { identityOf, type ValidatedManifest } from "./check.ts";

/** Deleting one of these deletes data, so it has to be asked for by name. */
export const NEVER_PRUNED = new Set(
  [Volumes, Namespaces, CustomResourceDefinitions].map(resourceOf),
);

/** A set belongs to the namespace that it is applied from, so two teams can use the same name. */
function homeOf(namespace: string): Record<string, string> {
  return { [`${Label.applySet}-namespace`]: namespace };
}

export function inSet(
  manifests: readonly ValidatedManifest[],
  set: string | undefined,
  namespace: string,
): ValidatedManifest[] {
  if (set === undefined) return [...manifests];
  if (set === "" || !LABEL_VALUE.allows(set)) {
    throw new InputError(`the name of a set must be ${LABEL_VALUE.wants}`);
  }
  return manifests.map((manifest) => {
    const { metadata } = manifest.object;
    return {
      ...manifest,
      object: {
        ...manifest.object,
        metadata: {
          ...metadata,
          labels: { ...metadata.labels, [Label.applySet]: set, ...homeOf(namespace) },
        },
      },
    };
  });
}

/** What was applied as part of the set, and is no longer in its files. */
export async function leftOver(
  client: Client,
  manifests: readonly ValidatedManifest[],
  set: string,
  namespace: string,
  warn: (message: string) => void,
): Promise<Found[]> {
  const wanted = new Set(manifests.map(identityOf));
  const labelSelector = Object.entries({ [Label.applySet]: set, ...homeOf(namespace) })
    .map((entry) => entry.join("="))
    .join();
  const namespaces = new Set([
    namespace,
    ...manifests.flatMap(({ object }) => object.metadata.namespace ?? []),
  ]);
  const found: Found[] = [];
  for (const kind of preferredVersions(await discoverKinds(client))) {
    const list = (where?: string): Promise<{ items: ApiObject[] } | undefined> =>
      ignoreErrors(["Forbidden"], client.list(kind, { namespace: where, labelSelector }));
    const everywhere = await list();
    const lists =
      everywhere !== undefined || !kind.namespaced
        ? [everywhere]
        : await Promise.all(Array.from(namespaces, list));
    for (const object of lists.flatMap((each) => each?.items ?? [])) {
      const applied =
        object.metadata.annotations?.[Annotation.lastApplied] !== undefined &&
        controllerOf(object) === undefined;
      // An Image is collected once nothing names it, and until then a rollback may need it.
      if (kind.kind === Images.kind && kind.apiVersion === Images.apiVersion) continue;
      if (!applied || isDeleting(object) || wanted.has(identityOf({ kind, object }))) continue;
      if (NEVER_PRUNED.has(resourceOf(kind))) {
        warn(`${titleOf(object)} is no longer in the set, but is never pruned; delete it by name`);
      } else found.push({ kind, object });
    }
  }
  return found;
}

/** By a Release that no longer has it. Data never is, and Images are collected once nothing names them. */
export function isRemovable({ kind }: { kind: Kind }): boolean {
  return !NEVER_PRUNED.has(resourceOf(kind)) && kind !== Images;
}
