import { writeFile } from "node:fs/promises";
import { command } from "../../../system/command.ts";

export function allowLoopbackRouting(device: string): Promise<void> {
  return writeFile(`/proc/sys/net/ipv4/conf/${device}/route_localnet`, "1");
}

/** The ranges that are routed through a device. */
export async function routesOn(device: string): Promise<string[]> {
  return (await command("ip", ["route", "show", "dev", device])).match(/^\S+/gm) ?? [];
}
