import { type Command, Option } from "commander";
import { discoverKinds, preferredVersions } from "../../api/client/discovery.ts";
import { resourceOf } from "../../api/objects/definition.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { printTable } from "../output/table.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withCluster(command)
    .addOption(new Option("-o, --output <format>", "only their names").choices(["name"]))
    .action(async (flags: ClusterFlags & { output?: string }) => {
      const kinds = preferredVersions(await discoverKinds((await openSession(flags)).client));
      if (flags.output !== undefined) print(kinds.map(resourceOf).join("\n"));
      else {
        printTable(
          ["Name", "Shortnames", "APIVersion", "Namespaced", "Kind"],
          kinds.map((each) => [
            each.plural,
            each.shortNames?.join(),
            each.apiVersion,
            each.namespaced,
            each.kind,
          ]),
        );
      }
    });
}
