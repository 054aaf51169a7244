import { dirname } from "node:path";
import type { Command } from "commander";
import { writeDurably } from "../../system/files.ts";
import { removeAbandonedFiles } from "../../system/partial-files.ts";
import { deliver } from "../../system/streams.ts";
import { interruption } from "../exit.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withCluster(command)
    .argument(
      "[file]",
      "where to write it, or - for standard output; by default a file named after the time",
    )
    .addHelpText(
      "after",
      "\nA backup holds the cluster's keys, so guard it as you would its secrets. It does not hold Volumes' data.",
    )
    .action(async (given: string | undefined, flags: ClusterFlags) => {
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
