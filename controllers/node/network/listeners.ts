import { readFile } from "node:fs/promises";
import { portName } from "../../../api/objects/claims.ts";
import { unlessMissing } from "../../../system/errors.ts";

/** The kernel's tables of sockets, with the state that a listening one is in. */
const TABLES = [
  { file: "tcp", protocol: "TCP", state: "0A" },
  { file: "tcp6", protocol: "TCP", state: "0A" },
  { file: "udp", protocol: "UDP", state: "07" },
  { file: "udp6", protocol: "UDP", state: "07" },
];

/** The ports that programs of this machine listen on, at any address, each as `portName` writes it. */
export async function listeningPorts(): Promise<Set<string>> {
  const ports = new Set<string>();
  for (const { file, protocol, state } of TABLES) {
    const table = (await unlessMissing(readFile(`/proc/net/${file}`, "latin1"))) ?? "";
    for (const [, port = "", found] of table.matchAll(/^ *\d+: \w+:(\w+) \w+:\w+ (\w+)/gm)) {
      if (found === state) ports.add(portName(Number.parseInt(port, 16), protocol));
    }
  }
  return ports;
}
