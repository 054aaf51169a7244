import { type Command, Option } from "commander";
import { checkManifests } from "../../api/apply/check.ts";
import { type FileFlags, withFiles } from "../apply/file-flags.ts";
import { loadManifests } from "../apply/files.ts";
import { listOf, toJson, toYaml } from "../output/objects.ts";

export function define(command: Command): void {
  withFiles(command)
    .addOption(
      new Option("-o, --output <format>", "json prints one List")
        .choices(["yaml", "json"])
        .default("yaml"),
    )
    .option("-n, --namespace <name>", "put the objects that name no namespace in this one")
    .action(async (flags: FileFlags & { output: string; namespace?: string }) => {
      const objects = (
        await checkManifests(await loadManifests(flags), { namespace: flags.namespace })
      ).map(({ object }) => object);
      process.stdout.write(
        flags.output === "json" ? toJson(listOf(objects)) : objects.map(toYaml).join("---\n"),
      );
    });
}
