import { createServer } from "node:http";
import type { Duplex } from "node:stream";
import { WebSocketServer } from "ws";
import { Channel, CHANNEL_PROTOCOLS, Channels } from "../../../../api/wire/channels.ts";
import { deliver } from "../../../../system/streams.ts";
import { messageOf } from "../../../../system/errors.ts";
import { getPath } from "../../../../system/json.ts";
import { aborted, interruptible } from "../../../../system/lifetime.ts";
import type { Execution } from "../../runtime/runtime.ts";

/** Completes the WebSocket handshake that the server passes down the stream. */
function accept(stream: Duplex, signal: AbortSignal): Promise<Channels> {
  const sockets = new WebSocketServer({
    noServer: true,
    maxPayload: 4 * 2 ** 20,
    handleProtocols: (offered) => CHANNEL_PROTOCOLS.find((each) => offered.has(each)) ?? false,
  });
  const accepted = new Promise<Channels>((resolve) => {
    createServer()
      .on("upgrade", (request, socket, head) =>
        sockets.handleUpgrade(request, socket, head, (opened) => resolve(new Channels(opened))),
      )
      .emit("connection", stream);
  });
  return interruptible(accepted, signal);
}

function statusOf(exitCode: number): object {
  if (exitCode === 0) return { metadata: {}, status: "Success" };
  const causes = [{ reason: "ExitCode", message: String(exitCode) }];
  return {
    metadata: {},
    status: "Failure",
    message: `command terminated with exit code ${exitCode}`,
    reason: "NonZeroExitCode",
    details: { causes },
  };
}

export async function serveExec(
  stream: Duplex,
  execution: Execution,
  signal: AbortSignal,
): Promise<void> {
  const channels = await accept(stream, signal);
  async function listen(): Promise<void> {
    for await (const { channel, data } of channels.receive()) {
      if (channel === Channel.stdin) await deliver(execution.stdin, data);
      else if (channel === Channel.close && data[0] === Channel.stdin) execution.stdin.end();
      else if (channel === Channel.resize) {
        const size: unknown = JSON.parse(data.toString());
        execution.resize(
          Number(getPath(size, ["Width"]) ?? getPath(size, ["width"])),
          Number(getPath(size, ["Height"]) ?? getPath(size, ["height"])),
        );
      }
    }
  }
  async function speak(): Promise<void> {
    await Promise.all([
      channels.forward(execution.stdout, Channel.stdout),
      channels.forward(execution.stderr, Channel.stderr),
    ]);
    await channels.send(Channel.status, JSON.stringify(statusOf(await execution.exitCode)));
    channels.end();
    await aborted(signal);
  }
  await Promise.race([listen(), speak()]);
  stream.end();
}

/** Port n has data on channel 2n and errors on the next, each opened by the port's number. */
export async function servePortForward(
  stream: Duplex,
  ports: readonly number[],
  connect: (port: number) => Promise<Duplex>,
  signal: AbortSignal,
): Promise<void> {
  const channels = await accept(stream, signal);
  const sockets = ports.map((port) => connect(port));
  async function speak(port: number, index: number): Promise<void> {
    const announcement = Buffer.of(port & 255, port >> 8);
    const announced = Promise.all([
      channels.send(2 * index, announcement),
      channels.send(2 * index + 1, announcement),
    ]);
    try {
      const [socket] = await Promise.all([sockets[index], announced]);
      if (socket !== undefined) await channels.forward(socket, 2 * index);
    } catch (error) {
      await channels.send(2 * index + 1, `port ${port}: ${messageOf(error)}`);
    }
  }
  async function listen(): Promise<void> {
    for await (const { channel, data } of channels.receive()) {
      // A port that could not be opened has said so on its error channel.
      const socket = await sockets[
        (channel === Channel.close ? (data[0] ?? 1) : channel) / 2
      ]?.catch(() => undefined);
      if (channel === Channel.close) socket?.end();
      else if (socket !== undefined) await deliver(socket, data);
    }
  }
  const spoken = Promise.all(ports.map(speak))
    .then(() => channels.end())
    .then(() => aborted(signal));
  await Promise.race([listen(), spoken]).finally(() =>
    Promise.allSettled(sockets.map(async (socket) => (await socket).destroy())),
  );
  stream.end();
}
