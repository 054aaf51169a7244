import type { Command } from "commander";
import { type SelectionFlags, withSelection } from "../flags.ts";
import { findTargets } from "../kinds.ts";
import { describeObject } from "../output/description.ts";
import { note, printRaw } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withSelection(command)
    .argument("<target...>", "KIND [NAME...] or KIND/NAME...")
    .action(async (args: string[], flags: SelectionFlags) => {
      const session = await openSession(flags);
      const targets = await findTargets(session, args, { ...flags, all: true });
      if (targets.length === 0) note("Nothing found.");
      for (const [i, { object }] of targets.entries()) {
        printRaw(
          [...(i > 0 ? [""] : []), ...(await describeObject(session.client, object))].join("\n"),
        );
      }
    });
}
