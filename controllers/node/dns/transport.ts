import { createSocket } from "node:dgram";
import { once } from "node:events";
import { isIPv6, type Socket as TcpSocket } from "node:net";
import { dial } from "../../../system/dial.ts";
import { unsafeCast } from "../../../system/json.ts";
import { onAbort } from "../../../system/lifetime.ts";
import type { Address } from "../../../system/listen.ts";

export async function askUdp(
  { host, port }: Address,
  query: Buffer,
  signal: AbortSignal,
): Promise<Buffer> {
  const socket = createSocket({ type: isIPv6(host) ? "udp6" : "udp4", signal });
  // This is for an error that comes when nobody is waiting any more.
  socket.on("error", () => {});
  socket.connect(port, host);
  await once(socket, "connect", { signal });
  socket.send(query, (error) => error && socket.emit("error", error));
  return unsafeCast<[Buffer]>(await once(socket, "message", { signal }))[0];
}

export async function askTcp(
  resolver: Address,
  query: Buffer,
  signal: AbortSignal,
): Promise<Buffer> {
  const socket = await dial(resolver, signal);
  onAbort(signal, () => socket.destroy());
  socket.write(framed(query));
  return new Promise((resolve) => onFrames(socket, resolve));
}

/** Over TCP, each message follows its length in two bytes. */
export function framed(message: Buffer): Buffer {
  return Buffer.concat([Buffer.of(message.length >> 8, message.length & 255), message]);
}

export function onFrames(socket: TcpSocket, handle: (message: Buffer) => void): void {
  let held: Buffer = Buffer.alloc(0);
  socket.on("data", (chunk) => {
    for (
      held = Buffer.concat([held, chunk]);
      held.length >= 2 && held.length >= 2 + held.readUInt16BE(0);
      held = held.subarray(2 + held.readUInt16BE(0))
    ) {
      handle(held.subarray(2, 2 + held.readUInt16BE(0)));
    }
  });
}
