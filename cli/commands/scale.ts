import type { Command } from "commander";
import { Deployments } from "../../api/objects/deployment.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { MediaType, pathOf } from "../../api/wire/messages.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { outcomeOf } from "../apply/outcome.ts";
import { awaitAndReport } from "../apply/report.ts";
import { badUsage, interruption } from "../exit.ts";
import {
  type SelectionFlags,
  type WaitFlags,
  wholeNumber,
  withSelection,
  withWait,
} from "../flags.ts";
import { findTargets } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withWait(withSelection(command), "wait until every replica is ready")
    .argument("<target...>", "deployment/NAME, or an object of a custom kind that scales")
    .requiredOption("--replicas <count>", "how many", wholeNumber)
    .action(async (args: string[], flags: SelectionFlags & WaitFlags & { replicas: number }) => {
      const session = await openSession(flags);
      const { client } = session;
      const targets = await findTargets(session, args, flags, Deployments);
      for (const { kind, object } of targets) {
        const request = {
          path: pathOf(kind, object.metadata, "scale"),
          headers: { "content-type": MediaType.mergePatch },
          body: { spec: { replicas: flags.replicas } },
        };
        if (
          (await ignoreErrors(["NotFound"], client.request({ method: "PATCH", ...request }))) ===
          undefined
        ) {
          throw badUsage(`${titleOf(object)} cannot be scaled`);
        }
        print(`${titleOf(object)} scaled`);
      }
      if (!flags.wait) return;
      await awaitAndReport(
        client,
        targets.map(
          ({ kind, object }) =>
            async (waiting) =>
              outcomeOf(waiting, await client.get(kind, object.metadata)),
        ),
        flags.timeout,
        interruption(),
      );
    });
}
