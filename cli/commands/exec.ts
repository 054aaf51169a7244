import type { Command } from "commander";
import { Tasks } from "../../api/objects/task.ts";
import { Channel } from "../../api/wire/channels.ts";
import { getPath } from "../../system/json.ts";
import { deliver } from "../../system/streams.ts";
import { Exit, failure } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { openChannels } from "../follow/socket.ts";
import { findOne } from "../kinds.ts";
import { warn } from "../output/terminal.ts";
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
  const { stdin, stdout, stderr } = process;
  const session = await openSession(flags);
  const task = await runningTaskOf(
    session.client,
    (await findOne(session, [target], Tasks)).object,
  );
  const tty = flags.tty === true && (!flags.stdin || stdin.isTTY);
  if (flags.tty && !tty) warn("standard input is not a terminal, so the command gets none either");
  const channels = await openChannels(session, task, "exec", {
    command,
    container: flags.container,
    stdin: flags.stdin,
    stdout: true,
    stderr: !tty,
    tty,
  });

  const resize = (): void =>
    void channels.send(
      Channel.resize,
      JSON.stringify({ Width: stdout.columns, Height: stdout.rows }),
    );
  if (tty && stdout.isTTY) stdout.on("resize", resize).emit("resize");
  if (tty && flags.stdin) stdin.setRawMode(true);
  if (flags.stdin) {
    void channels
      .forward(stdin, Channel.stdin)
      .finally(() => channels.send(Channel.close, Buffer.of(Channel.stdin)));
  }
  try {
    for await (const { channel, data } of channels.receive()) {
      if (channel !== Channel.status) {
        await deliver(channel === Channel.stderr ? stderr : stdout, data);
      } else {
        const code = Number(
          getPath(JSON.parse(data.toString()), ["details", "causes", 0, "message"]) ?? 0,
        );
        throw new Exit(code);
      }
    }
  } finally {
    if (tty && flags.stdin) stdin.setRawMode(false);
  }
  throw failure("the connection was lost before the command ended");
}
