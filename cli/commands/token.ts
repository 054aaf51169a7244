import type { Command } from "commander";
import { createJoinToken } from "../../api/client/join-token.ts";
import { Nodes } from "../../api/objects/node.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { encryptionAdvice } from "../doctor/nodes.ts";
import { type ClusterFlags, positiveDuration, withCluster } from "../flags.ts";
import { note, print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withCluster(command.command("create"))
    .description(
      "Print a join token. `orchctl get tokens` lists them, and `orchctl delete token` revokes one.",
    )
    .option(
      "--ttl <duration>",
      "how long machines can join with it (default: 1h)",
      positiveDuration,
    )
    .action(async (flags: ClusterFlags & { ttl?: number }) => {
      const { client } = await openSession(flags);
      print(await createJoinToken(client, flags.ttl && Math.ceil(flags.ttl / 1000)));
      const nodes = await ignoreErrors(["Forbidden"], client.list(Nodes));
      const advice = encryptionAdvice(nodes?.items ?? []);
      if (advice !== undefined) note(advice);
      if (process.stdout.isTTY) {
        note(
          "On the new machine: orchctl install agent --server https://THIS-HOST:7443 --token TOKEN",
        );
      }
    });
}
