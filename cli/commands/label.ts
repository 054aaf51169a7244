import type { Command } from "commander";
import { titleOf } from "../../api/objects/meta.ts";
import { getOwn } from "../../system/json.ts";
import { badUsage, failure } from "../exit.ts";
import { pair, type SelectionFlags, withSelection } from "../flags.ts";
import { findTargets } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withSelection(command)
    .usage("KIND/NAME KEY=VALUE... KEY-... [options]")
    .argument("<args...>", "the objects, then KEY=VALUE to set a label and KEY- to remove one")
    .option("--overwrite", "allow a label's value to change")
    .option("--all", "every object of the kind")
    .action(
      async (args: string[], flags: SelectionFlags & { overwrite?: boolean; all?: boolean }) => {
        const changes = args.filter((arg) => arg.includes("=") || arg.endsWith("-"));
        if (changes.length === 0 || changes.length === args.length) {
          throw badUsage("give an object and a change, as in `orchctl label task/web tier=front`");
        }
        const labels = Object.fromEntries(
          changes.flatMap((change): [string, string | null][] =>
            change.includes("=") ? Object.entries(pair(change)) : [[change.slice(0, -1), null]],
          ),
        );
        const session = await openSession(flags);
        const targets = await findTargets(
          session,
          args.filter((arg) => !changes.includes(arg)),
          flags,
        );
        for (const { object } of flags.overwrite ? [] : targets) {
          const [key] =
            Object.entries(labels).find(
              ([name, value]) =>
                value !== null && (getOwn(object.metadata.labels, name) ?? value) !== value,
            ) ?? [];
          if (key !== undefined) {
            throw failure(
              `${titleOf(object)} already has ${key}=${getOwn(object.metadata.labels, key)}; pass --overwrite to change it`,
            );
          }
        }
        for (const { kind, object } of targets) {
          print(
            `${titleOf(await session.client.patch(kind, object.metadata, { metadata: { labels } }))} labeled`,
          );
        }
      },
    );
}
