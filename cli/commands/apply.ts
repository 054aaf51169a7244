import { type Command, Option } from "commander";
import { applyAll, type ApplyOptions } from "../../api/apply/apply.ts";
import { checkManifests, type ValidatedManifest } from "../../api/apply/check.ts";
import { stagesOf } from "../../api/apply/hooks.ts";
import { inSet, leftOver } from "../../api/apply/prune.ts";
import { isTakenOver, type Stored } from "../../api/apply/superseded.ts";
import type { Applied } from "../../api/apply/write.ts";
import type { Client } from "../../api/client/client.ts";
import { awaitRouted } from "../../api/client/routed.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { Ingresses } from "../../api/objects/ingress.ts";
import { NetworkPolicies } from "../../api/objects/network-policy.ts";
import { Services } from "../../api/objects/service.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { acceptsLoss, type FileFlags, withFiles } from "../apply/file-flags.ts";
import { loadManifests, temporaryFoldersOfStep } from "../apply/files.ts";
import { storeLogins } from "../apply/logins.ts";
import { outcomeOf, type Waiting } from "../apply/outcome.ts";
import { pullFirst } from "../apply/pull-first.ts";
import { awaitAndReport } from "../apply/report.ts";
import { loadAndValidate } from "../apply/load.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, type WaitFlags, withNamespace, withWait } from "../flags.ts";
import { awaitImages } from "../follow/builds.ts";
import { print, warn } from "../output/terminal.ts";
import { awaitObject, withDeadline } from "../watching.ts";

/** These have no status to wait on. They are done once every node goes by them. */
const ROUTING_KINDS: readonly Kind[] = [Services, Ingresses, NetworkPolicies];

interface Flags extends ClusterFlags, FileFlags, WaitFlags {
  dryRun?: string;
  prune?: boolean;
  set?: string;
}

export function define(command: Command): void {
  withWait(
    withNamespace(withFiles(command)),
    "wait until Runs and tasks have ended and services are ready, and exit with the result",
  )
    .addOption(
      new Option("--dry-run [where]", "only check, and say what would change")
        .choices(["server", "client"])
        .preset("server")
        .conflicts("wait"),
    )
    .option("--set <name>", "record these objects as a set of this name")
    .option("--prune", "delete the set's objects that are no longer in the files")
    .action(apply);
}

async function apply(flags: Flags): Promise<void> {
  if (flags.prune && flags.set === undefined) {
    throw badUsage("--prune needs --set NAME, so that it knows which objects are these files' own");
  }
  if (flags.dryRun === "client") {
    for (const { object } of await checkManifests(await loadManifests(flags), {
      namespace: flags.namespace,
    })) {
      print(`${titleOf(object)} is valid`);
    }
    return;
  }
  const {
    session: { client, namespace },
    manifests: given,
    uploads,
  } = await loadAndValidate(flags, { temporaryFolders: temporaryFoldersOfStep() });
  const manifests = inSet(given, flags.set, namespace);
  const suffix = flags.dryRun === undefined ? "" : " (dry run)";
  const tell = ({ after, verb }: Applied): void => print(`${titleOf(after)} ${verb}${suffix}`);

  const dryRun = flags.dryRun !== undefined;
  const pruned = flags.prune
    ? await leftOver(client, manifests, flags.set ?? "", namespace, warn)
    : [];
  const isPruned = ({ object }: Stored): boolean =>
    pruned.some((each) => each.object.metadata.uid === object.metadata.uid);
  const gone = new Set<string>();
  const tellRemoved = (found: Stored): void => {
    gone.add(found.object.metadata.uid);
    print(`${titleOf(found.object)} ${isPruned(found) ? "pruned" : "deleted"}${suffix}`);
  };

  if (!dryRun) {
    await storeLogins(client, manifests, uploads);
    await pullFirst(client, manifests, (work) => withDeadline(flags.timeout, interruption(), work));
  }
  const options: ApplyOptions = {
    builder: {
      upload: (images) => uploads.send(client, images, interruption()),
      awaitBuilt: (images) =>
        withDeadline(flags.timeout, interruption(), (signal) =>
          awaitImages(client, images, { stored: false, local: false }, signal),
        ),
    },
    applied: tell,
    removed: tellRemoved,
    removeFirst: pruned.filter((found) => isTakenOver(found, manifests)),
    accepts: acceptsLoss(flags),
    dryRun,
  };
  const applied = await applyInStages(client, manifests, options, flags.timeout);
  for (const found of pruned.filter(({ object }) => !gone.has(object.metadata.uid))) {
    await ignoreErrors(["NotFound"], client.delete(found.kind, found.object.metadata, { dryRun }));
    tellRemoved(found);
  }
  if (flags.wait) await awaitApplied(client, applied, flags.timeout);
}

async function applyInStages(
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
    const removeFirst = options.removeFirst?.filter((found) => isTakenOver(found, some));
    const applied = await applyAll(client, some, { ...options, removeFirst });
    if (isJob) await awaitApplied(client, applied, timeoutMs);
    else done.push(...applied);
  }
  return done;
}

async function awaitApplied(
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
