import type { Client } from "../client/client.ts";
import { isKind } from "../objects/definition.ts";
import { NetworkPolicies } from "../objects/network-policy.ts";
import { ignoresPolicies, isNodeReady, Nodes } from "../objects/node.ts";
import { policyOver } from "../objects/policy-rules.ts";
import { hasFinished, Tasks } from "../objects/task.ts";
import { Label } from "../objects/well-known.ts";
import { ignoreErrors } from "../wire/status.ts";
import { identityOf, type ValidatedManifest } from "./check.ts";

export interface Unenforced {
  manifest: ValidatedManifest;
  /** The nodes that would not enforce it. */
  nodes: string[];
  /** No other node runs containers, so its tasks could not start anywhere. */
  isEverywhere: boolean;
}

/** The NetworkPolicies among `manifests` that no node can enforce, or that select a task on such a node. */
export async function unenforcedAmong(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<Unenforced[]> {
  if (!manifests.some(({ kind }) => kind === NetworkPolicies)) return [];
  // For a user who may not see the nodes, the scheduler and the agents still keep such tasks from starting.
  const all = (await ignoreErrors(["Forbidden"], client.list(Nodes)))?.items ?? [];
  const usable = all.filter(
    (node) => isNodeReady(node) && node.status.runtimes?.includes("docker"),
  );
  const weak = usable.filter(ignoresPolicies).map(({ metadata }) => metadata.name);
  if (weak.length === 0) return [];

  const isEverywhere = weak.length === usable.length;
  const found: Unenforced[] = [];
  for (const manifest of manifests) {
    const { object } = manifest;
    if (!isKind(NetworkPolicies, object)) continue;
    const tasks = isEverywhere
      ? []
      : (await client.list(Tasks, { namespace: object.metadata.namespace })).items;
    const selected = tasks.filter((task) => !hasFinished(task) && policyOver([object], task));
    const nodes = weak.filter(
      (name) => isEverywhere || selected.some(({ status }) => status.nodeName === name),
    );
    if (nodes.length > 0) found.push({ manifest, nodes, isEverywhere });
  }
  return found;
}

/** Deletes the policy of each Compose service whose file no longer keeps it apart. It would go on doing so. */
export async function removeOutdatedPolicies(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<void> {
  const wanted = new Set(manifests.map(identityOf));
  const services = manifests.filter(({ hasNoPolicy }) => hasNoPolicy);
  const asPolicies = new Set(
    services.map(({ object }) => identityOf({ kind: NetworkPolicies, object })),
  );
  for (const namespace of new Set(services.map(({ object }) => object.metadata.namespace))) {
    const selection = { namespace, labelSelector: Label.service };
    const listed = await ignoreErrors(
      ["Forbidden", "NotFound"],
      client.list(NetworkPolicies, selection),
    );
    for (const object of listed?.items ?? []) {
      const identity = identityOf({ kind: NetworkPolicies, object });
      if (!asPolicies.has(identity) || wanted.has(identity)) continue;
      await ignoreErrors(["NotFound"], client.delete(NetworkPolicies, object.metadata));
    }
  }
}
