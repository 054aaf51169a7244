import { readFile } from "node:fs/promises";
import { portName } from "../../../api/objects/claims.ts";
import { unlessMissing } from "../../../system/errors.ts";
import { parseSockets, SocketState } from "../../../system/sockets.ts";

/** The kernel's tables of sockets, with the state that a listening one is in. */
const TABLES = [
  { file: "tcp", protocol: "TCP", state: SocketState.listening },
  { file: "tcp6", protocol: "TCP", state: SocketState.listening },
  { file: "udp", protocol: "UDP", state: SocketState.closed },
  { file: "udp6", protocol: "UDP", state: SocketState.closed },
];

/** The ports that programs of this machine listen on, at any address, each as `portName` writes it. */
export async function listeningPorts(): Promise<Set<string>> {
  const ports = new Set<string>();
  for (const { file, protocol, state } of TABLES) {
    const table = (await unlessMissing(readFile(`/proc/net/${file}`, "latin1"))) ?? "";
    for (const socket of parseSockets(table)) {
      if (socket.state === state) ports.add(portName(socket.port, protocol));
    }
  }
  return ports;
}
