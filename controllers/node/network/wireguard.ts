import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { WIREGUARD_PORT } from "../../../api/objects/well-known.ts";
import { command, CommandError, tryCommand } from "../../../system/command.ts";
import { writeDurably } from "../../../system/files.ts";
import { addressIn } from "../../../system/ipv4.ts";
import { allowLoopbackRouting, routesOn, setOnlyAddress } from "./devices.ts";
import { type Layout, wireguardMtu } from "./rules.ts";

/** Keeps a NAT's mapping open, and has a session ready before the first packet needs it. */
const KEEPALIVE_SECONDS = 25;

function keyFileIn(folder: string): string {
  return join(folder, "wireguard.key");
}

/** Makes the node's key and its device, if they are not there, and returns the public key. Throws a CommandError. */
export async function prepareWireguard(device: string, folder: string): Promise<string> {
  const keyFile = keyFileIn(folder);
  if (!existsSync(keyFile)) await writeDurably(keyFile, await command("wg", ["genkey"]));
  const publicKey = await command("wg", ["pubkey"], await readFile(keyFile, "utf8"));
  await ensureDevice(device);
  return publicKey.trim();
}

async function ensureDevice(device: string): Promise<void> {
  if ((await tryCommand("ip", ["link", "show", device])) !== undefined) return;
  if ((await tryCommand("ip", ["link", "add", device, "type", "wireguard"])) !== undefined) return;
  // It puts itself in the background, outlives the agent, and ends when its device is deleted.
  await command("setsid", ["--wait", "wireguard-go", device]).catch((error: unknown) => {
    if (!(error instanceof CommandError)) throw error;
    // The cause comes after a banner, and its time would make each try a new condition.
    const cause = (error.stdout.trim() || error.message)
      .split("\n")
      .at(-1)
      ?.replace(/^.* \d\d:\d\d:\d\d /, "");
    throw new CommandError(`the kernel has no WireGuard, and wireguard-go failed (${cause})`);
  });
}

/** Only what differs is changed, so sessions with the other peers go on. */
export async function setUpWireguard(layout: Layout, folder: string): Promise<void> {
  const { wireguard: device, nodeSubnet, isEncrypted } = layout;
  const peers = layout.peers.flatMap(({ publicKey, ...peer }) =>
    publicKey === undefined ? [] : [{ publicKey, ...peer }],
  );
  await ensureDevice(device);
  const known = (await command("wg", ["show", device, "peers"])).match(/\S+/g) ?? [];
  const removals = known
    .filter((key) => !peers.some(({ publicKey }) => publicKey === key))
    .flatMap((key) => ["peer", key, "remove"]);
  const settings = peers.flatMap(({ publicKey, address, subnet }) =>
    Object.entries({
      peer: publicKey,
      endpoint: `${address}:${WIREGUARD_PORT}`,
      "allowed-ips": subnet,
      "persistent-keepalive": String(KEEPALIVE_SECONDS),
    }).flat(),
  );
  const isNew =
    (await command("wg", ["show", device, "listen-port"])).trim() !== String(WIREGUARD_PORT);
  const own = isNew
    ? ["listen-port", String(WIREGUARD_PORT), "private-key", keyFileIn(folder)]
    : [];
  await allowLoopbackRouting(device);
  await setOnlyAddress(device, `${addressIn(nodeSubnet.subnet, 0)}/32`);
  await command("ip", ["link", "set", device, "mtu", String(wireguardMtu(nodeSubnet)), "up"]);
  const changes = [...own, ...removals, ...settings];
  if (changes.length > 0) await command("wg", ["set", device, ...changes]);

  const wanted = isEncrypted ? peers.map(({ subnet }) => subnet) : [];
  const gone = (await routesOn(device)).filter((subnet) => !wanted.includes(subnet));
  const steps = [
    ...wanted.map((subnet) => `route replace ${subnet} dev ${device}\n`),
    ...gone.map((subnet) => `route delete ${subnet} dev ${device}\n`),
  ];
  await command("ip", ["-batch", "-"], steps.join(""));
}
