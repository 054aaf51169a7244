import { createReadStream } from "node:fs";
import { access } from "node:fs/promises";
import { type Command, Option } from "commander";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { Runs } from "../../api/objects/run.ts";
import { formatBytes } from "../../api/schema/units.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { type Bytes, bytesOf } from "../../system/bytes.ts";
import { writeDurably } from "../../system/files.ts";
import { deliver } from "../../system/streams.ts";
import { badUsage } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { printTable } from "../output/table.ts";
import { note, print } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";

interface Flags extends ClusterFlags {
  pipeline?: string;
  run?: string;
  filename?: string;
}

/** Inside a step, the scope is that step's own pipeline, or its Run. */
async function open(flags: Flags, ...key: string[]): Promise<Session & { path: string }> {
  const own = (value: string | undefined, variable: string): string | undefined =>
    value === "" ? process.env[variable] : value;
  const [kind, name] =
    flags.run === undefined
      ? [Pipelines, own(flags.pipeline ?? "", "ORCH_PIPELINE_ID")]
      : [Runs, own(flags.run, "ORCH_RUN_ID")];
  if (!name) throw badUsage("say whose it is, with --pipeline NAME or --run NAME");
  const session = await openSession(flags);
  return {
    ...session,
    path: pathOf(kind, { namespace: session.namespace, name }, "objects", ...key),
  };
}

export function define(command: Command): void {
  const subcommand = (name: string, description: string): Command =>
    withNamespace(command.command(name))
      .description(description)
      .addOption(
        new Option(
          "--pipeline <name>",
          "it belongs to this pipeline; in a step, the default is the step's own",
        ).conflicts("run"),
      )
      .addOption(
        new Option(
          "--run [name]",
          "it belongs to this Run, and goes with it; in a step, the name can be left out",
        ).preset(""),
      );

  subcommand("put", "Store a value, a file or standard input")
    .argument("<key>", "its key")
    .argument("[value]", "its value; by default standard input")
    .option("-f, --filename <path>", "take it from this file")
    .action(async (key: string, value: string | undefined, flags: Flags) => {
      const { filename: file } = flags;
      if (value !== undefined && file !== undefined) throw badUsage("give a value or -f, not both");
      if (file !== undefined && file !== "-") await access(file);
      const { client, path } = await open(flags, key);
      // Standard input can be read only once, so it goes to a server that has just answered.
      await client.request({ method: "GET", path: "/version" });
      const upload = (): Bytes => {
        if (value !== undefined) return bytesOf(value);
        return file === undefined || file === "-" ? process.stdin : createReadStream(file);
      };
      print(
        `object ${key} stored: ${formatBytes((await client.request<{ size: number }>({ method: "PUT", path, upload })).size)}B`,
      );
    });

  subcommand("get", "Print a stored value")
    .argument("<key>", "its key")
    .option("-f, --filename <path>", "write it to this file")
    .action(async (key: string, flags: Flags) => {
      const { client, path } = await open(flags, key);
      const content = await client.transport.bytes({ method: "GET", path });
      if (flags.filename !== undefined) await writeDurably(flags.filename, content, 0o644);
      else for await (const chunk of content) await deliver(process.stdout, chunk);
    });

  subcommand("list", "List the keys").action(async (flags: Flags) => {
    const { client, path } = await open(flags);
    const { items } = await client.request<{ items: { key: string; size: number }[] }>({
      method: "GET",
      path,
    });
    if (items.length === 0) note("No objects found.");
    else {
      printTable(
        ["Key", "Bytes"],
        items.map(({ key, size }) => [key, size]),
      );
    }
  });

  subcommand("delete", "Delete a stored value")
    .argument("<key>", "its key")
    .action(async (key: string, flags: Flags) => {
      const { client, path } = await open(flags, key);
      await client.request({ method: "DELETE", path });
      print(`object ${key} deleted`);
    });
}
