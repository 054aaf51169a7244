import type { Command } from "commander";
import type { Client } from "../../api/client/client.ts";
import { Nodes } from "../../api/objects/node.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function nodeNameIn(given: string): string {
  return given.replace(/^(no|nodes?)\//, "");
}

export async function setCordon(client: Client, name: string, cordoned: boolean): Promise<void> {
  await client.patch(Nodes, { name }, { spec: { unschedulable: cordoned || null } });
  print(`node/${name} ${cordoned ? "cordoned" : "uncordoned"}`);
}

/** Serves both `cordon` and `uncordon`. */
export function define(command: Command): void {
  withCluster(command)
    .argument("<node...>", "the nodes")
    .action(async (nodes: string[], flags: ClusterFlags) => {
      const { client } = await openSession(flags);
      for (const node of nodes) {
        await setCordon(client, nodeNameIn(node), command.name() === "cordon");
      }
    });
}
