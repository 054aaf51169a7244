// Applies manifests with Helm's hooks before and after them, and waits for what was applied.

import { applyAll, type ApplyOptions } from "../../api/apply/apply.ts";
import type { ValidatedManifest } from "../../api/apply/check.ts";
import { stagesOf } from "../../api/apply/hooks.ts";
import { takenOverAmong } from "../../api/apply/superseded.ts";
import type { Applied } from "../../api/apply/write.ts";
import { Client } from "../../api/client/client.ts";
import { awaitRouted } from "../../api/client/routed.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { Ingresses } from "../../api/objects/ingress.ts";
import { NetworkPolicies } from "../../api/objects/network-policy.ts";
import { Services } from "../../api/objects/service.ts";
import { interruption } from "../exit.ts";
import { awaitObject, withDeadline } from "../watching.ts";
import { outcomeOf, type Waiting } from "./outcome.ts";
import { awaitAndReport } from "./report.ts";

/** These have no status to wait on. They are done once every node goes by them. */
const ROUTING_KINDS: readonly Kind[] = [Services, Ingresses, NetworkPolicies];

export async function applyInStages(
  client: Client,
  manifests: readonly ValidatedManifest[],
  options: ApplyOptions,
  timeoutMs: number | undefined,
): Promise<Applied[]> {
  const stages = await stagesOf(client, manifests);
  const all = Array.from(new Set(stages.flatMap((stage) => stage.manifests)));
  if (options.dryRun || !stages.some(({ isJob }) => isJob)) return applyAll(client, all, options);

  await applyAll(client, all, { ...options, dryRun: true, applied: undefined, removed: undefined });
  const done: Applied[] = [];
  for (const { manifests: some, isJob } of stages) {
    for (const { kind, object } of isJob ? some : []) {
      const earlier = await client.find(kind, object.metadata);
      if (earlier === undefined) continue;
      await client.delete(kind, earlier.metadata, { propagationPolicy: "Foreground" });
      await withDeadline(timeoutMs, interruption(), (signal) =>
        awaitObject(
          client,
          kind,
          earlier.metadata,
          (left) => left === undefined || undefined,
          signal,
        ),
      );
    }
    const removeFirst = await takenOverAmong(client, options.removeFirst ?? [], some, manifests);
    const applied = await applyAll(client, some, { ...options, removeFirst });
    if (isJob) await awaitApplied(client, applied, timeoutMs);
    else done.push(...applied);
  }
  return done;
}

export async function awaitApplied(
  client: Client,
  applied: readonly Applied[],
  timeoutMs: number | undefined,
): Promise<void> {
  const signal = interruption();
  const waits = applied.map(
    ({ after }) =>
      (waiting: Waiting) =>
        outcomeOf(waiting, after),
  );
  await awaitAndReport(client, waits, timeoutMs, signal);
  const routing = applied.filter(({ manifest }) => ROUTING_KINDS.includes(manifest.kind));
  for (const namespace of new Set(routing.map(({ after }) => after.metadata.namespace))) {
    await awaitRouted(client, namespace, signal);
  }
}
