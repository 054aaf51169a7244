import { type Command, Option } from "commander";
import { type ApplyOptions } from "../../api/apply/apply.ts";
import { checkManifests } from "../../api/apply/check.ts";
import { inSet, leftOver } from "../../api/apply/prune.ts";
import { takenOverAmong, type Stored } from "../../api/apply/superseded.ts";
import type { Applied } from "../../api/apply/write.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { acceptsLoss, type FileFlags, withFiles } from "../apply/file-flags.ts";
import { loadManifests, temporaryFoldersOfStep } from "../apply/files.ts";
import { storeLogins } from "../apply/logins.ts";
import { pullFirst } from "../apply/pull-first.ts";
import { loadAndValidate } from "../apply/load.ts";
import { applyInStages, awaitApplied } from "../apply/stages.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, type WaitFlags, withNamespace, withWait } from "../flags.ts";
import { awaitImages } from "../follow/builds.ts";
import { print, warn } from "../output/terminal.ts";
import { withDeadline } from "../watching.ts";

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
    removeFirst: await takenOverAmong(client, pruned, manifests),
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
