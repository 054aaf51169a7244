import { dirname } from "node:path";
import type { Command } from "commander";
import { BackupPlans } from "../../api/objects/backup-plan.ts";
import { Volumes } from "../../api/objects/volume.ts";
import { writeDurably } from "../../system/files.ts";
import { removeAbandonedFiles } from "../../system/partial-files.ts";
import { deliver } from "../../system/streams.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, duration, withNamespace } from "../flags.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { backUp, type BackupFlags, nameIn } from "../volume-backups.ts";

export function define(command: Command): void {
  withNamespace(command)
    .argument(
      "[target]",
      "volume/NAME or backupplan/NAME; or a file for the cluster's own backup, - for standard output, by default one named after the time",
    )
    .option("--plan <name>", "for a volume that is in several plans, which one")
    .option(
      "--timeout <duration>",
      "give up waiting for a volume or plan after this long",
      duration,
    )
    .addHelpText(
      "after",
      "\nThe cluster's backup holds its keys, so guard it as you would its secrets. It does not hold Volumes' data.",
    )
    .action(async (given: string | undefined, flags: ClusterFlags & BackupFlags) => {
      const [volume, plan] = [nameIn(given, Volumes), nameIn(given, BackupPlans)];
      if ((volume ?? plan) !== undefined) {
        return backUp(await openSession(flags), { volume, plan }, flags);
      }
      if ((flags.plan ?? flags.timeout ?? flags.namespace) !== undefined) {
        throw badUsage("--plan, --timeout and -n go with volume/NAME or backupplan/NAME");
      }
      const file =
        given ?? `orchctl-${new Date().toISOString().replaceAll(/[-:]|\.\d+/g, "")}.backup`;
      const content = await (
        await openSession(flags)
      ).client.transport.bytes({ method: "GET", path: "/backup", signal: interruption() });
      if (file === "-") for await (const chunk of content) await deliver(process.stdout, chunk);
      else {
        // One that was killed holds the cluster's keys too.
        await removeAbandonedFiles(dirname(file));
        await writeDurably(file, content);
        print(`The cluster is backed up in ${file}.`);
      }
    });
}
