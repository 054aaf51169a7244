import type { Command } from "commander";
import { Tasks } from "../../api/objects/task.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { interact, wantsTerminal } from "../follow/interact.ts";
import { findOne } from "../kinds.ts";
import { openSession } from "../session.ts";
import { runningTaskOf } from "../tasks-of.ts";

interface Flags extends ClusterFlags {
  stdin?: boolean;
  tty?: boolean;
  container?: string;
}

export function define(command: Command): void {
  withNamespace(command)
    .usage("TASK [options] -- COMMAND [ARGS...]")
    .argument("<target>", "a task's name, or deployment/NAME or service/NAME for one of its tasks")
    .argument("<command...>", "the program and its arguments")
    .option("-i, --stdin", "pass standard input on")
    .option("-t, --tty", "give it a terminal")
    .option("-c, --container <name>", "run it in this sidecar")
    .action(exec);
}

async function exec(target: string, command: string[], flags: Flags): Promise<void> {
  const session = await openSession(flags);
  const task = await runningTaskOf(
    session.client,
    (await findOne(session, [target], Tasks)).object,
  );
  await interact(session, task, command, { ...flags, tty: wantsTerminal(flags) });
}
