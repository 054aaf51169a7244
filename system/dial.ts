import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import type { Clock } from "./clock.ts";
import { codeOf } from "./errors.ts";
import { withTimeout } from "./lifetime.ts";
import type { Address } from "./listen.ts";

/** Resolves once connected. `signal` governs only the wait. */
export async function dial({ host, port }: Address, signal: AbortSignal): Promise<Socket> {
  const socket = connect({ host, port, allowHalfOpen: true, noDelay: true });
  // Its user hears of errors too. This is for one that comes before there is a user.
  socket.on("error", () => socket.destroy());
  try {
    await once(socket, "connect", { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    throw codeOf(error) === "ECONNREFUSED" ? new Refused() : error;
  }
}

export class Refused extends Error {
  constructor() {
    super("the connection was refused");
  }
}

/** Whether a machine is there to answer within `ms`, be it with a refusal. */
export function isReachable(address: Address, clock: Clock, ms: number): Promise<boolean> {
  return withTimeout({ clock, ms, message: "it does not answer" }, (signal) =>
    dial(address, signal),
  ).then(
    (socket) => Boolean(socket.destroy()),
    (error: unknown) => error instanceof Refused,
  );
}

/** Whether an address is this machine's own, even on a bridge with no carrier, which Node does not list. */
export function canListenOn(host: string): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer().once("error", () => resolve(false));
    server.listen(0, host, () => server.close(() => resolve(true)));
  });
}
