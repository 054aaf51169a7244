import { command, tryCommand } from "../../../system/command.ts";
import { addressIn } from "../../../system/ipv4.ts";
import { sameJson } from "../../../system/json.ts";
import { devicesOf } from "./bridge.ts";
import { allowLoopbackRouting } from "./devices.ts";
import { type Layout, MARK, ruleset } from "./rules.ts";
import { setUpVxlan } from "./vxlan.ts";
import { setUpWireguard } from "./wireguard.ts";

/** Docker drops forwarded packets, and a firewall such as ufw drops those for the machine. Neither heeds another table's accept. */
const OTHERS_CHAINS = ["DOCKER-USER", "INPUT"];

function admittingRule(chain: string, table: string): string[] {
  return [
    chain,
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

const END_OF_RULES = "END-OF-RULES";

/**
 * Prints all that we have set up, given the table, bridge and tunnels. One fork of the agent reads it all.
 * wireguard-go lists its peers in a random order, which would pass for damage.
 */
const SNAPSHOT = `nft list table ip "$1"; echo ${END_OF_RULES}; { iptables -w -S DOCKER-USER; iptables -w -S INPUT; } | grep -F "$1"; ip route show dev "$2" | cut -d" " -f1
ip -brief address show dev "$3"; ip route show dev "$3"; ip neighbour show dev "$3" nud permanent; bridge fdb show dev "$3"
ip -brief address show dev "$4" && ip route show dev "$4" && wg show "$4" allowed-ips | sort; true`;

interface Snapshot {
  rules: string;
  devices: string;
}

async function snapshotOf({ table, bridge, tunnel, wireguard }: Layout): Promise<Snapshot> {
  const text = await tryCommand("sh", ["-c", SNAPSHOT, "sh", table, bridge, tunnel, wireguard]);
  const [rules = "", devices = ""] = text?.split(END_OF_RULES) ?? [];
  return { rules, devices };
}

function tunnelsOf({ peers, address, isEncrypted, hasWireguard }: Layout): unknown {
  return [peers, address, isEncrypted, hasWireguard];
}

/** Makes the kernel match a layout. It touches only what bears this agent's id. */
export class Kernel {
  readonly #folder: string;
  #applied: { layout: Layout; snapshot: Snapshot } | undefined;
  /** False once this kernel has twice in a row refused rules that it took without conntrack zones. */
  #hasZones = true;

  /** `folder` is the agent's. */
  constructor(folder: string) {
    this.#folder = folder;
  }

  /** With `verify`, also repairs whatever someone else has flushed or removed. */
  async converge(layout: Layout, verify: boolean): Promise<void> {
    const known = this.#applied;
    if (known !== undefined && sameJson(layout, known.layout)) {
      if (!verify || sameJson(await snapshotOf(layout), known.snapshot)) return;
    }

    this.#applied = undefined;
    // First, since clients are sent to tasks that are leaving until it is done.
    await this.#writeRules(layout);
    await allowHairpins(layout.bridge);
    let snapshot = await snapshotOf(layout);
    if (
      snapshot.devices !== known?.snapshot.devices ||
      !sameJson(tunnelsOf(layout), tunnelsOf(known.layout))
    ) {
      await setUpBridge(layout);
      await setUpTunnels(layout, this.#folder);
      snapshot = await snapshotOf(layout);
    }
    this.#applied = { layout, snapshot };
  }

  async #writeRules(layout: Layout): Promise<void> {
    for (let tries = 0; this.#hasZones && tries < 2; tries++) {
      if ((await tryCommand("nft", ["-f", "-"], ruleset(layout, true))) !== undefined) return;
    }
    await command("nft", ["-f", "-"], ruleset(layout, false));
    this.#hasZones = false;
  }
}

async function setUpBridge({ table, bridge, nodeSubnet }: Layout): Promise<void> {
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
  for (const chain of OTHERS_CHAINS) {
    const rules = await tryCommand("iptables", ["-w", "-S", chain]);
    if (rules?.includes(table) === false) {
      await command("iptables", ["-w", "-I", ...admittingRule(chain, table)]);
    }
  }
}

/** Whichever tunnel is to carry the traffic takes over the routes before the other goes. */
async function setUpTunnels(layout: Layout, folder: string): Promise<void> {
  const { peers, isEncrypted, hasWireguard, tunnel, wireguard } = layout;
  const isPlain = peers.length > 0 && !isEncrypted;
  if (isPlain) await setUpVxlan(layout);
  if (hasWireguard) await setUpWireguard(layout, folder);
  else await tryCommand("ip", ["link", "delete", wireguard]);
  if (!isPlain) await tryCommand("ip", ["link", "delete", tunnel]);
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

/** Removes this agent's rules and tunnels. The bridge goes with its Docker network. */
export async function clearKernel(agentId: string): Promise<void> {
  const { table, policyTable, tunnel, wireguard } = devicesOf(agentId);
  await tryCommand("nft", ["delete", "table", "ip", policyTable]);
  await tryCommand("ip", ["link", "delete", wireguard]);
  await tryCommand("nft", ["delete", "table", "ip", table]);
  for (const chain of OTHERS_CHAINS) {
    await tryCommand("iptables", ["-w", "-D", ...admittingRule(chain, table)]);
  }
  await tryCommand("ip", ["link", "delete", tunnel]);
}
