import type { ValidatedManifest } from "../../api/apply/check.ts";
import { releasesOf } from "../../api/apply/make-release.ts";
import { isRemovable } from "../../api/apply/prune.ts";
import type { Stored } from "../../api/apply/superseded.ts";
import type { Client } from "../../api/client/client.ts";
import { builtIn } from "../../api/objects/built-ins.ts";
import { keyOf, refOf, titleOf } from "../../api/objects/meta.ts";
import { Releases } from "../../api/objects/release.ts";
import { Label } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { note } from "../output/terminal.ts";

/** The Releases of the Compose projects among `manifests`, and then what those have made, but for data. */
export async function deployedWith(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<Stored[]> {
  const projects = manifests.flatMap(({ object: { metadata } }) => {
    const name = metadata.labels?.[Label.project];
    return name === undefined ? [] : [keyOf({ namespace: metadata.namespace, name })];
  });
  const given = new Set(manifests.map(({ object }) => titleOf(object)));
  const found: Stored[] = [];
  for (const { namespace = "", name: project } of Array.from(new Set(projects), refOf)) {
    // A server of an earlier release has none.
    const releases =
      (await ignoreErrors(["NotFound", "Forbidden"], releasesOf(client, namespace, project))) ?? [];
    found.push(...releases.map((object) => ({ kind: Releases, object })));
    const made = releases.flatMap(({ spec }) => spec.objects);
    for (const { apiVersion, kind: name, metadata } of new Map(
      made.map((each) => [`${each.kind} ${each.metadata.name}`, each]),
    ).values()) {
      const kind = builtIn(apiVersion, name);
      if (kind === undefined || !isRemovable({ kind })) continue;
      const object = await client.find(kind, metadata);
      if (object === undefined) continue;
      if (object.metadata.labels?.[Label.project] === project) found.push({ kind, object });
      else if (!given.has(titleOf(object))) {
        note(
          `${titleOf(object)} was deployed with ${project}, and stays: it is not in these files.`,
        );
      }
    }
  }
  return found;
}
