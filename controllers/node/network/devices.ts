import { writeFile } from "node:fs/promises";
import { command } from "../../../system/command.ts";

export function allowLoopbackRouting(device: string): Promise<void> {
  return writeFile(`/proc/sys/net/ipv4/conf/${device}/route_localnet`, "1");
}

/** The ranges that are routed through a device. */
export async function routesOn(device: string): Promise<string[]> {
  return (await command("ip", ["route", "show", "dev", device])).match(/^\S+/gm) ?? [];
}

export async function setOnlyAddress(device: string, address: string): Promise<void> {
  const shown = await command("ip", ["-4", "address", "show", "dev", device]);
  const others = (shown.match(/(?<=inet )\S+/g) ?? []).filter((each) => each !== address);
  const steps = [
    `address replace ${address} dev ${device}\n`,
    ...others.map((each) => `address delete ${each} dev ${device}\n`),
  ];
  await command("ip", ["-batch", "-"], steps.join(""));
}
