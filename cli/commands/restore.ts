import type { Command, Option } from "commander";
import { Volumes } from "../../api/objects/volume.ts";
import { restore } from "../../api/server/storage/restore.ts";
import { openStore } from "../../api/store/open.ts";
import { systemClock } from "../../system/clock.ts";
import { lockFolder } from "../../system/sqlite.ts";
import { badUsage } from "../exit.ts";
import { type ClusterFlags, duration, withNamespace } from "../flags.ts";
import { note, print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { blobsOf, dataDirOf, etcdOf, type StoreFlags, withStoreFlags } from "../store-flags.ts";
import { nameIn, type RestoreFlags, restoreVolume } from "../volume-backups.ts";

type Flags = StoreFlags & ClusterFlags & RestoreFlags & { replace?: boolean };

export function define(command: Command): void {
  command.argument("<target>", "volume/NAME, or a file from `orchctl backup`");
  const forVolume = withNamespace(command.optionsGroup("For a volume:"))
    .option("--snapshot <id>", "which one; by default the latest that has not failed its check")
    .option("--from <volume>", "take no snapshot, but what an earlier restore replaced")
    .option("--as <name>", "make a new volume of it, and leave this one alone")
    .option("--node <name>", "put it on this node")
    .option("--folder <id>", "take no snapshot, but data that a node still has; `doctor` lists it")
    .option("--plan <name>", "for a volume that is in several plans, which one")
    .option("--timeout <duration>", "give up waiting after this long", duration)
    .options.slice();
  withStoreFlags(command.optionsGroup("For the cluster:"))
    .option("--replace", "let the backup take the place of what the store holds")
    .addHelpText(
      "after",
      "\nTo restore the cluster, no server may be running on the store. On a server's own machine keep\nits --data-dir, which also holds its node's identity, tasks and Volumes.",
    )
    .action(async (target: string, flags: Flags) => {
      const volume = nameIn(target, Volumes);
      const isMisplaced = (option: Option): boolean =>
        command.getOptionValueSource(option.attributeName()) === "cli" &&
        forVolume.includes(option) !== (volume !== undefined);
      const misplaced = command.options.find(isMisplaced);
      if (misplaced !== undefined) {
        throw badUsage(`${misplaced.long} does not go with ${volume ? "a volume" : "a file"}`);
      }
      await (volume === undefined
        ? restoreCluster(target, flags)
        : restoreVolume(await openSession(flags), volume, flags));
    });
}

async function restoreCluster(file: string, flags: Flags): Promise<void> {
  const dataDir = dataDirOf(flags);
  const unlock = lockFolder(dataDir);
  const store = await openStore(dataDir, etcdOf(flags));
  try {
    const target = {
      store,
      dataDir,
      clock: systemClock,
      replace: flags.replace,
      report: note,
      blobs: blobsOf(flags),
    };
    print(
      `Restored ${await restore(file, target)} objects. Start \`orchctl server\` with the same flags.`,
    );
  } finally {
    store.close();
    unlock();
  }
}
