// The edge's entry point. It is started by an agent or, in an upgrade, by the edge that it replaces.

import type { Socket as UdpSocket } from "node:dgram";
import type { Server } from "node:net";
import { setFlagsFromString } from "node:v8";
import { sleep, systemClock as clock } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { unsafeCast } from "../../../system/json.ts";
import { ControlServer } from "./control.ts";
import { Edge } from "./edge.ts";
import { launch } from "./launch.ts";
import type { Program, StartMessage, StartReply } from "./protocol.ts";

/** How long a replaced edge goes on with the connections that it has. */
const DRAIN_MS = 10 * 60_000;
const LOOK_AT_SOCKET_MS = 5000;

type Start = Extract<StartMessage, { type: "start" }>;

// Optimizing undici's parser would cost 10 MB and gain nothing that shows. And left to itself, V8 lets
// a heap grow to four times what is in use.
setFlagsFromString("--liftoff-only --heap-growing-percent=50");

const control = new ControlServer();
const edge = new Edge({ clock, log: control.log });
let isReplaced = false;

function tellParent(reply: StartReply): void {
  if (process.connected) process.send?.(reply, undefined, undefined, () => {});
}

async function start(message: Start): Promise<void> {
  await control.listen(
    message.folder,
    { build: message.build, pid: process.pid },
    {
      configure(config) {
        if (isReplaced) throw new Error("this edge has been replaced");
        edge.configure(config);
        tellParent({ type: "config", config });
        return edge.listen();
      },
      replace: (program) => replace(program, message),
      metrics: () => edge.ingress.metrics.format(),
      stop: () => process.exit(),
    },
  );
  if (message.endsWithParent) process.once("disconnect", () => process.exit());
  setInterval(() => !isReplaced && control.isOrphaned && process.exit(), LOOK_AT_SOCKET_MS);
}

/** The listening sockets are never closed in between, so no client is turned away. */
async function replace(program: Program, own: Start): Promise<void> {
  if (isReplaced) return;
  isReplaced = true;
  const messages = [...edge.handover(), [{ ...own, build: program.build }] as [StartMessage]];
  const successor = await launch(program, messages).catch((error: unknown) => {
    isReplaced = false;
    throw error;
  });
  successor.once("exit", () => process.exit());
  successor.on("message", (message) => {
    const reply = unsafeCast<StartReply>(message);
    if (reply.type === "config") edge.configure(reply.config);
  });
  control.dismiss();
  // The pause lets the agent have its answer first.
  const drained = Promise.all([edge.drain(), sleep(clock, 1000)]);
  void Promise.race([drained, sleep(clock, DRAIN_MS)]).then(() => process.exit());
}

process.on("message", (data, handle) => {
  const message = unsafeCast<StartMessage>(data);
  if (message.type === "config") edge.configure(message.config);
  else if (message.type === "socket") {
    edge.adopt(message.name, unsafeCast<Server | UdpSocket>(handle));
  } else {
    start(message).then(
      () => tellParent({ type: "ready" }),
      (error: unknown) => tellParent({ type: "failed", message: messageOf(error) }),
    );
  }
});

// Whatever one request manages to break, every other connection of the node is in this process too.
process.on("uncaughtException", (error) =>
  control.log.error({ error: error.stack ?? error.message }, "the edge met an unexpected error"),
);
