import { once } from "node:events";
import { Duplex, PassThrough, type Readable } from "node:stream";
import { deliver } from "../../../../system/streams.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { type Clock, sleep } from "../../../../system/clock.ts";
import { Refused } from "../../../../system/dial.ts";
import { interruptible, scoped } from "../../../../system/lifetime.ts";
import type { ExecRequest, Execution } from "../runtime.ts";
import { demultiplex, type Engine } from "./engine.ts";
import type { Source } from "./logs.ts";

async function* framesOf(
  output: Bytes,
  hasTerminal: boolean,
): AsyncIterable<{ channel: number; data: Buffer }> {
  if (!hasTerminal) return yield* demultiplex(output);
  for await (const data of output) yield { channel: 1, data };
}

export async function execInContainer(
  engine: Engine,
  clock: Clock,
  name: string,
  { argv, stdin, tty }: Omit<ExecRequest, "env">,
  signal: AbortSignal,
): Promise<Execution> {
  const exec = await engine.call((docker) =>
    docker.getContainer(name).exec({
      Cmd: argv,
      AttachStdin: stdin,
      AttachStdout: true,
      AttachStderr: true,
      Tty: tty,
      Env: tty ? ["TERM=xterm"] : [],
    }),
  );
  const socket = await engine.call(() => exec.start({ hijack: true, stdin: true, Tty: tty }));
  async function exitCode(): Promise<number> {
    // The stream can end a moment before Docker has recorded the code.
    for (;;) {
      const { Running, ExitCode } = await engine.call(() => exec.inspect());
      if (!Running) return ExitCode ?? 126;
      await sleep(clock, 20, signal);
      signal.throwIfAborted();
    }
  }
  return executionOver(
    engine,
    socket,
    { tty, exitCode, resize: (size) => exec.resize(size) },
    signal,
  );
}

/** Joins a container's own command. What it has printed so far comes first. */
export async function attachToContainer(
  engine: Engine,
  { name, hasTerminal }: Source,
  exitCode: () => Promise<number>,
  signal: AbortSignal,
): Promise<Execution> {
  const socket = await engine.hijack(
    `/containers/${name}/attach`,
    { stream: true, logs: true, stdin: true, stdout: true, stderr: true },
    {},
  );
  const resize = (size: Size): Promise<unknown> =>
    engine.call((docker) => docker.getContainer(name).resize(size));
  return executionOver(engine, socket, { tty: hasTerminal, exitCode, resize }, signal);
}

interface Size {
  w: number;
  h: number;
}

function executionOver(
  engine: Engine,
  socket: Duplex,
  how: { tty: boolean; exitCode(): Promise<number>; resize(size: Size): Promise<unknown> },
  signal: AbortSignal,
): Execution {
  // Input may still be on its way when the command ends. A failure before that reaches `finish`.
  socket.on("error", () => socket.destroy());
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];

  async function finish(): Promise<number> {
    try {
      for await (const { channel, data } of framesOf(engine.drain(socket, signal), how.tty)) {
        await deliver(channel === 2 ? stderr : stdout, data);
      }
    } finally {
      stdout.end();
      stderr.end();
    }
    return how.exitCode();
  }
  const exitCode = finish();
  // A caller that has gone does not ask for the code.
  exitCode.catch(() => socket.destroy());
  const resize = (w: number, h: number): void => void how.resize({ w, h }).catch(() => undefined);
  return { stdin: socket, stdout, stderr, resize, exitCode };
}

/** Prints "+" once the port is known to accept, and then relays. It needs bash or `nc`, with or without -z. */
const RELAY = `if command -v nc >/dev/null; then
  nc -z 127.0.0.1 "$0" || nc 127.0.0.1 "$0" -e true || exit 3
  printf +; exec nc 127.0.0.1 "$0"
fi
exec bash -c 'exec 3<>"/dev/tcp/127.0.0.1/$0" || exit 3; printf +; cat <&3 & cat >&3; wait' "$0"`;

/** Connects to a port from inside the container, for when there is no way in from outside. */
export async function connectFromInside(
  engine: Engine,
  clock: Clock,
  name: string,
  port: number,
  signal: AbortSignal,
): Promise<Duplex> {
  const session = new AbortController();
  try {
    const { stdin, stdout, stderr, exitCode } = await execInContainer(
      engine,
      clock,
      name,
      { argv: ["sh", "-c", RELAY, String(port)], stdin: true, tty: false },
      session.signal,
    );
    stderr.resume();
    await interruptible(once(stdout, "readable"), signal);
    if (String(stdout.read(1)) !== "+") {
      stdout.resume();
      throw (await exitCode) === 3
        ? new Refused()
        : new Error(
            "this machine cannot reach containers, and the image has neither nc nor bash to connect from inside",
          );
    }
    const input = new PassThrough();
    input.pipe(stdin);
    return Duplex.from({ readable: stdout, writable: input })
      .on("error", () => session.abort())
      .once("close", () => session.abort());
  } catch (error) {
    session.abort();
    throw error;
  }
}

/** Docker's proxy accepts whether or not the container does, and then hangs up if it did not. */
export function confirmProxied(socket: Readable, clock: Clock, signal: AbortSignal): Promise<void> {
  return scoped(signal, async (scope) => {
    const heard = new Promise<void>((resolve) =>
      socket.once("close", resolve).once("readable", resolve),
    );
    const silent = await Promise.race([
      sleep(clock, 100, scope.signal).then(() => true),
      heard.then(() => false),
    ]);
    socket.removeAllListeners("readable");
    if (silent || socket.readableLength > 0) return;
    socket.destroy();
    throw new Refused();
  });
}
