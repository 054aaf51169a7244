import type { Command } from "commander";
import { restore } from "../../api/server/storage/restore.ts";
import { openStore } from "../../api/store/open.ts";
import { systemClock } from "../../system/clock.ts";
import { lockFolder } from "../../system/sqlite.ts";
import { blobsOf, dataDirOf, etcdOf, type StoreFlags, withStoreFlags } from "../store-flags.ts";
import { note, print } from "../output/terminal.ts";

export function define(command: Command): void {
  withStoreFlags(command)
    .argument("<file>", "a file from `orchctl backup`")
    .option("--replace", "let the backup take the place of what the store holds")
    .addHelpText(
      "after",
      "\nNo server may be running on the store. On a server's own machine keep its --data-dir, which\nalso holds its node's identity, tasks and Volumes.",
    )
    .action(async (file: string, flags: StoreFlags & { replace?: boolean }) => {
      const dataDir = dataDirOf(flags);
      const unlock = lockFolder(dataDir);
      const store = await openStore(dataDir, etcdOf(flags));
      try {
        const objects = await restore(file, {
          store,
          dataDir,
          clock: systemClock,
          replace: flags.replace,
          report: note,
          blobs: blobsOf(flags),
        });
        print(`Restored ${objects} objects. Start \`orchctl server\` with the same flags.`);
      } finally {
        store.close();
        unlock();
      }
    });
}
