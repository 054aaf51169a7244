// A dependency is met only by the revision that was asked for, so what is depended on is written first.

import { sleep, systemClock } from "../../system/clock.ts";
import { inOrder } from "../../system/ordering.ts";
import { Client } from "../client/client.ts";
import type { ManifestObject } from "../formats/manifest.ts";
import { CustomResourceDefinitions } from "../objects/crd.ts";
import { isKind } from "../objects/definition.ts";
import { type Deployment, Deployments } from "../objects/deployment.ts";
import { type DraftMetadata, keyOf, refInNamespace } from "../objects/meta.ts";
import { Namespaces } from "../objects/namespace.ts";
import { Tasks } from "../objects/task.ts";
import { dataOf, dependenciesOf, namesIn } from "../objects/task/accessors.ts";
import { kindOfSource } from "../objects/task/references.ts";
import { configVersion } from "../objects/template.ts";
import { taskSpecOf } from "../objects/workloads.ts";
import type { ValidatedManifest } from "./check.ts";
import type { Applied } from "./write.ts";

const CONFIG_SEEN_MS = 3000;
const LOOK_EVERY_MS = 50;

/** `KIND NAMESPACE/NAME`. */
export function workloadKey({
  kind,
  metadata: { name = "", namespace },
}: {
  kind: string;
  metadata: DraftMetadata;
}): string {
  return `${kind} ${keyOf({ name, namespace })}`;
}

/** The keys of the workloads that an object waits for. */
export function dependencyKeysOf(object: ManifestObject): string[] {
  const { namespace } = object.metadata;
  return dependenciesOf(taskSpecOf(object) ?? {}).flatMap((dependency) =>
    namesIn(dependency).map((name) =>
      workloadKey({ kind: dependency.kind ?? Tasks.kind, metadata: { name, namespace } }),
    ),
  );
}

export function inWritingOrder(manifests: readonly ValidatedManifest[]): ValidatedManifest[] {
  const byKey = new Map(manifests.map((manifest) => [workloadKey(manifest.object), manifest]));
  return inOrder(manifests, ({ object }) =>
    dependencyKeysOf(object).flatMap((key) => byKey.get(key) ?? []),
  );
}

/** A change to a Deployment's config alone shows in its status a moment later. Until then it looks ready. */
export async function awaitConfigSeen(
  client: Client,
  { object }: ValidatedManifest,
  done: readonly Applied[],
): Promise<void> {
  const keys = new Set(dependencyKeysOf(object));
  if (keys.size === 0) return;
  const changed = done.filter(({ verb }) => verb === "configured").map(({ after }) => after);
  for (const { after } of done) {
    if (!isKind(Deployments, after) || !keys.has(workloadKey(after))) continue;
    const versions = dataOf(after.spec.template.spec).flatMap(({ source, name }) => {
      const key = workloadKey({
        kind: kindOfSource(source),
        metadata: refInNamespace(after, name),
      });
      return changed.filter((config) => workloadKey(config) === key).map(configVersion);
    });
    const hasSeen = ({ status }: Deployment): boolean =>
      versions.every((version) => Object.values(status.observedConfig ?? {}).includes(version));
    let latest = after;
    for (
      let waitedMs = 0;
      !hasSeen(latest) && waitedMs < CONFIG_SEEN_MS;
      waitedMs += LOOK_EVERY_MS
    ) {
      await sleep(systemClock, LOOK_EVERY_MS);
      latest = await client.get(Deployments, after.metadata);
    }
  }
}

/** Other objects cannot even be checked until these exist. */
export function isPrerequisite({ kind }: ValidatedManifest): boolean {
  return kind === Namespaces || kind === CustomResourceDefinitions;
}
