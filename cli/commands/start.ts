import type { Command } from "commander";
import { startRun } from "../../api/client/start-run.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, pair, type WaitFlags, withNamespace, withWait } from "../flags.ts";
import { followRun } from "../follow/run.ts";
import { findOne } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

interface Flags extends ClusterFlags, WaitFlags {
  var?: Record<string, string>;
  ref?: string;
  commit?: string;
  reuse: boolean;
}

export function define(command: Command): void {
  withWait(withNamespace(command), "show the Run until it ends, and exit with its result")
    .argument("<pipeline...>", "NAME or pipeline/NAME")
    .option("--var <k=v>", "a variable for this Run; may be repeated", pair)
    .option("--ref <name>", "the branch or tag to check out")
    .option("--commit <id>", "the commit to check out")
    .option("--no-reuse", "run the steps that have inputs, even if those have not changed")
    .action(start);
}

async function start(args: string[], flags: Flags): Promise<void> {
  const { ref, commit } = flags;
  const session = await openSession(flags);
  const { object } = await findOne(session, args, Pipelines);
  if (object.kind !== Pipelines.kind) {
    throw badUsage("only a pipeline can be started; for a task, use `orchctl restart`");
  }
  const run = await startRun(session.client, object, {
    variables: flags.var,
    source: (ref ?? commit) === undefined ? undefined : { ref, commit },
    noReuse: !flags.reuse || undefined,
  });
  print(`run/${run} started`);
  if (flags.wait) await followRun(session.client, object, run, flags.timeout, interruption());
}
