import { readLog } from "../../api/client/logs.ts";
import type { Ref } from "../../api/objects/meta.ts";
import { hasFinished, phaseOf, type Task, Tasks } from "../../api/objects/task.ts";
import { Channel } from "../../api/wire/channels.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { getPath } from "../../system/json.ts";
import { abortable } from "../../system/lifetime.ts";
import { deliver } from "../../system/streams.ts";
import { Exit, failure } from "../exit.ts";
import { note, warn } from "../output/terminal.ts";
import type { RemoteSession } from "../session.ts";
import { awaitObject, withDeadline } from "../watching.ts";
import { openChannels } from "./socket.ts";

export interface TerminalFlags {
  stdin?: boolean;
  tty?: boolean;
}

export function wantsTerminal({ stdin, tty }: TerminalFlags): boolean {
  const isGiven = tty === true && (!stdin || process.stdin.isTTY);
  if (tty && !isGiven) warn("standard input is not a terminal, so the command gets none either");
  return isGiven;
}

/** Joins this terminal to a command in a task or, with none, to the task's own. Ends this program with its exit code. */
export async function interact(
  session: RemoteSession,
  task: Task,
  command: string[],
  flags: TerminalFlags & { container?: string },
): Promise<never> {
  const { stdin, stdout, stderr } = process;
  const { tty = false } = flags;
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

/** Waits for a new task to start, and joins it. If it has already ended, its output is printed. */
export async function attach(
  session: RemoteSession,
  ref: Ref,
  flags: TerminalFlags,
  timeoutMs: number | undefined,
): Promise<never> {
  const { client } = session;
  const reach = (holds: (task: Task) => boolean): Promise<Task> =>
    withDeadline(timeoutMs, abortable().signal, (signal) =>
      awaitObject(
        client,
        Tasks,
        ref,
        (task) => {
          if (task === undefined) throw failure(`task/${ref.name} was deleted`);
          if (task.status.message !== undefined && task.status.startedAt === undefined) {
            note(task.status.message);
          }
          return holds(task) ? task : undefined;
        },
        signal,
      ),
    );
  const started = await reach((task) => phaseOf(task) === "Running" || hasFinished(task));
  if (!hasFinished(started)) {
    await ignoreErrors(["BadRequest", "NotFound"], interact(session, started, [], flags));
  }
  const { status } = await reach(hasFinished);
  if (status.startedAt === undefined) throw failure(`task/${ref.name} did not start`);
  for await (const chunk of await readLog(client, ref, {}, abortable().signal)) {
    await deliver(process.stdout, chunk);
  }
  throw new Exit(status.exitCode ?? 1);
}
