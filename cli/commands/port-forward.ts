import { createServer, type Socket } from "node:net";
import type { Command } from "commander";
import { isKind } from "../../api/objects/definition.ts";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { Services } from "../../api/objects/service.ts";
import { type Task, Tasks } from "../../api/objects/task.ts";
import { portNumber } from "../../api/objects/task/accessors.ts";
import { Channel } from "../../api/wire/channels.ts";
import { messageOf } from "../../system/errors.ts";
import { aborted } from "../../system/lifetime.ts";
import { formatHostPort, listen } from "../../system/listen.ts";
import { deliver } from "../../system/streams.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { openChannels } from "../follow/socket.ts";
import { findOne } from "../kinds.ts";
import { note, print } from "../output/terminal.ts";
import { openSession, type RemoteSession } from "../session.ts";
import { runningTaskOf } from "../tasks-of.ts";

export function define(command: Command): void {
  withNamespace(command)
    .argument("<target>", "a task's name, or deployment/NAME or service/NAME for one of its tasks")
    .argument("<port...>", "PORT, LOCAL:PORT, or :PORT for any free local one")
    .option("--address <host>", "the address to listen on", "127.0.0.1")
    .action(async (target: string, ports: string[], flags: ClusterFlags & { address: string }) => {
      const signal = interruption();
      const session = await openSession(flags);
      const { object } = await findOne(session, [target], Tasks);
      const task = await runningTaskOf(session.client, object);
      for (const written of ports) {
        const [, local, remote] = /^(?:(\d{0,5}):)?([-\w]+)$/.exec(written) ?? [];
        if (remote === undefined || Number(local) > 65_535) {
          throw badUsage(`"${written}" must be PORT, LOCAL:PORT or :PORT`);
        }
        const port = portOf(object, task, remote);
        const server = createServer(
          { allowHalfOpen: true },
          (socket) => void forward(session, object, remote, socket),
        );
        const bound = await listen(
          server,
          { host: flags.address, port: Number(local ?? (/^\d+$/.test(remote) ? remote : port)) },
          "LOCAL:PORT",
        );
        print(`Forwarding from ${formatHostPort({ host: flags.address, port: bound })} -> ${port}`);
      }
      await aborted(signal);
      signal.throwIfAborted();
    });
}

function portOf(object: ApiObject, task: Task, written: string): number {
  const given = /^\d+$/.test(written) ? Number(written) : written;
  const target = isKind(Services, object)
    ? object.spec.ports?.find(({ port, name }) => given === port || given === name)?.targetPort
    : given;
  const port = target === undefined ? undefined : portNumber(task.spec, target);
  if (port === undefined || port < 1 || port > 65_535) {
    throw badUsage(`${titleOf(object)} has no port ${written}`);
  }
  return port;
}

/** The task is looked up for each connection, so that forwarding outlives a restart or a rollout. */
async function forward(
  session: RemoteSession,
  object: ApiObject,
  remote: string,
  socket: Socket,
): Promise<void> {
  socket.on("error", () => socket.destroy());
  try {
    const task = await runningTaskOf(session.client, object);
    const channels = await openChannels(session, task, "portforward", {
      ports: String(portOf(object, task, remote)),
    });
    socket.once("close", () => channels.end());
    channels.forward(socket.iterator({ destroyOnReturn: false }), 0).then(
      () => channels.send(Channel.close, Buffer.of(0)),
      () => channels.end(),
    );
    const announced = new Set<number>();
    for await (const { channel, data } of channels.receive()) {
      if (!announced.has(channel)) announced.add(channel);
      else if (channel === 0) await deliver(socket, data);
      else throw new Error(data.toString());
    }
    socket.destroySoon();
  } catch (error) {
    note(`A connection failed: ${messageOf(error)}`);
    socket.destroy();
  }
}
