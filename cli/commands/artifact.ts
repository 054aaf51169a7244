import { mkdir, mkdtemp, stat } from "node:fs/promises";
import { createReadStream } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import type { Command } from "commander";
import type { Client } from "../../api/client/client.ts";
import { inFileOrder } from "../../api/objects/order.ts";
import { Runs } from "../../api/objects/run.ts";
import { type Task, Tasks } from "../../api/objects/task.ts";
import type { SavedArtifact } from "../../api/objects/task/status.ts";
import { Label } from "../../api/objects/well-known.ts";
import { didYouMean } from "../../api/schema/field-error.ts";
import { formatBytes } from "../../api/schema/units.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { unpackArtifact } from "../../controllers/node/runtime/archive/unpack.ts";
import { summed } from "../../system/digest.ts";
import { unlessMissing } from "../../system/errors.ts";
import { mergeTree, removeTree } from "../../system/trees.ts";
import { badUsage, failure, interruption } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { findOne } from "../kinds.ts";
import { printTable } from "../output/table.ts";
import { note, print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

interface Saved extends SavedArtifact {
  task: Task;
  /** STEP/ARTIFACT. */
  title: string;
}

export function define(command: Command): void {
  withNamespace(command.command("list").description("List a Run's artifacts"))
    .argument("<run>", "run/NAME")
    .argument("[artifact]", "STEP, or STEP/ARTIFACT")
    .action(list);
  withNamespace(command.command("get").description("Download a Run's artifacts"))
    .argument("<run>", "run/NAME")
    .argument("[artifact]", "STEP/ARTIFACT; by default all, each as STEP/ARTIFACT under PATH")
    .option(
      "-o, --output <path>",
      "where to put it, or - to print a file; by default under its own name",
    )
    .action(get);
}

async function find(
  run: string,
  wanted: string | undefined,
  flags: ClusterFlags,
): Promise<{ client: Client; found: Saved[] }> {
  const session = await openSession(flags);
  const { kind, metadata } = (await findOne(session, [run], Runs)).object;
  if (kind !== Runs.kind) throw badUsage("only a run has artifacts");
  const { client } = session;
  const { items } = await client.list(Tasks, {
    namespace: metadata.namespace,
    labelSelector: `${Label.run}=${metadata.name}`,
  });
  const all = inFileOrder(items)
    .filter(({ spec }) => spec.job === undefined)
    .flatMap((task) =>
      (task.status.artifacts ?? []).map((saved) => ({
        ...saved,
        task,
        title: `${task.metadata.name.slice(metadata.name.length + 1)}/${saved.name}`,
      })),
    );
  const found = all.filter(
    ({ title }) => wanted === undefined || title === wanted || title.startsWith(`${wanted}/`),
  );
  if (wanted !== undefined && found.length === 0) {
    const hint = didYouMean(
      wanted,
      all.map(({ title }) => title),
    );
    throw failure(`run/${metadata.name} has no artifact ${wanted}${hint}`);
  }
  return { client, found };
}

async function list(run: string, wanted: string | undefined, flags: ClusterFlags): Promise<void> {
  const { found } = await find(run, wanted, flags);
  if (found.length === 0) return note("It has saved no artifacts.");
  printTable(
    ["Name", "Size"],
    found.map(({ title, size }) => [title, formatBytes(size)]),
  );
}

async function get(
  run: string,
  wanted: string | undefined,
  flags: ClusterFlags & { output?: string },
): Promise<void> {
  const { client, found } = await find(run, wanted, flags);
  const isOne = found[0] !== undefined && found[0].title === wanted;
  if (found.length === 0) throw failure("it has saved no artifacts");
  if (flags.output === "-" && !isOne) throw badUsage("-o - needs one STEP/ARTIFACT");
  const signal = interruption();
  const temporary = await mkdtemp(join(tmpdir(), "orchctl-artifact-"));
  try {
    for (const saved of found) {
      const source = await download(client, saved, join(temporary, "unpacked"), signal);
      const isFile = (await stat(source)).isFile();
      if (flags.output === "-") {
        if (!isFile) throw badUsage(`${saved.title} is a folder, so give -o a path`);
        await pipeline(createReadStream(source), process.stdout, { end: false });
        continue;
      }
      let target = isOne ? (flags.output ?? saved.name) : join(flags.output ?? ".", saved.title);
      if (isFile && (target.endsWith("/") || (await unlessMissing(stat(target)))?.isDirectory())) {
        target = join(target, basename(source));
      }
      await mkdir(dirname(target), { recursive: true });
      await mergeTree(Buffer.from(source), Buffer.from(target), signal);
      print(target);
    }
  } finally {
    await removeTree(temporary);
  }
}

async function download(
  client: Client,
  { task, name, title, sha256 }: Saved,
  folder: string,
  signal: AbortSignal,
): Promise<string> {
  const content = await client.transport.bytes({
    method: "GET",
    path: pathOf(Tasks, task.metadata, "artifacts", name),
    signal,
  });
  const checked = summed(content, (found) => {
    if (found !== sha256) throw failure(`${title} does not match its checksum`);
  });
  return unpackArtifact(checked, folder, "owner");
}
