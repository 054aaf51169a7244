import { writeFile } from "node:fs/promises";
import { VXLAN_PORT } from "../../../api/objects/well-known.ts";
import { command, tryCommand } from "../../../system/command.ts";
import { addressIn } from "../../../system/ipv4.ts";
import { sameJson } from "../../../system/json.ts";
import { devicesOf } from "./bridge.ts";
import { type Layout, MARK, type Peer, ruleset } from "./rules.ts";

/** Docker drops forwarded packets by default, and this chain is where it lets others say otherwise. */
function dockerRule(table: string): string[] {
  return [
    "DOCKER-USER",
    "-m",
    "mark",
    "--mark",
    `${MARK}/${MARK}`,
    "-m",
    "comment",
    "--comment",
    table,
    "-j",
    "ACCEPT",
  ];
}

/** Each node's tunnel has an address that its subnet implies, so nothing has to be exchanged. */
function macOf(subnet: string): string {
  return [
    "0e",
    "6f",
    ...addressIn(subnet, 0)
      .split(".")
      .map((part) => Number(part).toString(16).padStart(2, "0")),
  ].join(":");
}

/** Prints all that we have set up, given the table, bridge and tunnel. One fork of the agent reads it all. */
const SNAPSHOT = `nft list table ip "$1"; iptables -w -S DOCKER-USER | grep -F "$1"; ip route show dev "$2" | cut -d" " -f1
ip -brief address show dev "$3"; ip route show dev "$3"; ip neighbour show dev "$3" nud permanent; bridge fdb show dev "$3"; true`;

/** Makes the kernel match a layout. It touches only what bears this agent's id. */
export class Kernel {
  #applied: { layout: Layout; snapshot: string | undefined } | undefined;

  /** With `verify`, also repairs whatever someone else has flushed or removed. */
  async converge(layout: Layout, verify: boolean): Promise<void> {
    const known = this.#applied;
    const snapshot = (): Promise<string | undefined> =>
      tryCommand("sh", ["-c", SNAPSHOT, "sh", layout.table, layout.bridge, layout.tunnel]);
    const changed = !sameJson(layout, known?.layout);
    if (!changed && !verify) return;
    const intact = known !== undefined && (await snapshot()) === known.snapshot;
    if (intact && !changed) return;

    this.#applied = undefined;
    await allowHairpins(layout.bridge);
    await command("nft", ["-f", "-"], ruleset(layout));
    if (!intact || !sameJson(layout.peers, known.layout.peers)) await setUpDevices(layout);
    this.#applied = { layout, snapshot: await snapshot() };
  }
}

async function setUpDevices(layout: Layout): Promise<void> {
  const { table, bridge, nodeSubnet, peers } = layout;
  await command("ip", [
    "route",
    "replace",
    nodeSubnet.serviceCidr,
    "dev",
    bridge,
    "src",
    addressIn(nodeSubnet.subnet, 1),
  ]);
  await allowLoopbackRouting(bridge);
  const hasChain = (await tryCommand("iptables", ["-w", "-S", "DOCKER-USER"])) !== undefined;
  if (
    hasChain &&
    (await tryCommand("iptables", ["-w", "-C", ...dockerRule(table)])) === undefined
  ) {
    await command("iptables", ["-w", "-I", ...dockerRule(table)]);
  }
  if (peers.length > 0) await setUpTunnel(layout);
  else await tryCommand("ip", ["link", "delete", layout.tunnel]);
}

async function setUpTunnel({ tunnel, address, nodeSubnet, peers }: Layout): Promise<void> {
  const existing = await tryCommand("ip", ["-details", "link", "show", tunnel]);
  if (existing?.includes(` local ${address} `) !== true) {
    await tryCommand("ip", ["link", "delete", tunnel]);
    await command("ip", [
      "link",
      "add",
      tunnel,
      "address",
      macOf(nodeSubnet.subnet),
      "mtu",
      String(nodeSubnet.mtu),
      "type",
      "vxlan",
      "id",
      "1",
      "local",
      address,
      "dstport",
      String(VXLAN_PORT),
      "nolearning",
    ]);
  }
  await allowLoopbackRouting(tunnel);
  const routed = (await command("ip", ["route", "show", "dev", tunnel])).match(/^\S+/gm) ?? [];
  const gone = routed.filter((subnet) => !peers.some((peer) => peer.subnet === subnet));
  const access = ({ subnet }: Peer): string[] => [
    `neighbour replace ${addressIn(subnet, 0)} lladdr ${macOf(subnet)} dev ${tunnel} nud permanent`,
    `route replace ${subnet} via ${addressIn(subnet, 0)} dev ${tunnel} onlink`,
  ];
  const steps = [
    `address replace ${addressIn(nodeSubnet.subnet, 0)}/32 dev ${tunnel}`,
    `link set ${tunnel} up`,
    ...peers.flatMap(access),
    ...gone.map((subnet) => `route delete ${subnet} dev ${tunnel}`),
  ];
  await command(
    "bridge",
    ["-batch", "-"],
    peers
      .map(
        (peer) => `fdb replace ${macOf(peer.subnet)} dev ${tunnel} dst ${peer.address} permanent\n`,
      )
      .join(""),
  );
  await command("ip", ["-batch", "-"], `${steps.join("\n")}\n`);
}

/** A task that reaches itself through a Service has its packets sent back out of the port they came in by. */
async function allowHairpins(bridge: string): Promise<void> {
  const ports =
    (await command("ip", ["-brief", "link", "show", "master", bridge])).match(/^[^@\s]+/gm) ?? [];
  // A port whose container has just exited is gone, and needs nothing.
  await tryCommand(
    "bridge",
    ["-force", "-batch", "-"],
    ports.map((port) => `link set dev ${port} hairpin on\n`).join(""),
  );
}

function allowLoopbackRouting(device: string): Promise<void> {
  return writeFile(`/proc/sys/net/ipv4/conf/${device}/route_localnet`, "1");
}

/** Removes this agent's rules and tunnel. The bridge goes with its Docker network. */
export async function clearKernel(agentId: string): Promise<void> {
  const { table, tunnel } = devicesOf(agentId);
  await tryCommand("nft", ["delete", "table", "ip", table]);
  await tryCommand("iptables", ["-w", "-D", ...dockerRule(table)]);
  await tryCommand("ip", ["link", "delete", tunnel]);
}
