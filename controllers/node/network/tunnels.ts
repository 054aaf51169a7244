import { isIPv4 } from "node:net";
import type { Condition } from "../../../api/objects/meta.ts";
import { addressOf, isNodeReady, managesNetwork, type Node } from "../../../api/objects/node.ts";
import { CommandError } from "../../../system/command.ts";
import { isCidr } from "../../../system/ipv4.ts";
import { byText } from "../../../system/json.ts";
import type { Layout, Peer } from "./rules.ts";
import { prepareWireguard } from "./wireguard.ts";

export type TunnelPlan = Pick<Layout, "peers" | "hasWireguard" | "isEncrypted">;

/** The other nodes that a tunnel can lead to, by name. */
export function peersAmong(nodes: readonly Node[], own: string): (Peer & { name: string })[] {
  return nodes
    .map((node) => ({
      name: node.metadata.name,
      address: addressOf(node) ?? "",
      subnet: node.spec?.podCIDR ?? "",
      publicKey: node.status.wireguard?.publicKey,
    }))
    .filter(({ address }) => isIPv4(address) && !address.startsWith("127.") && address !== own)
    .filter(({ subnet }) => isCidr(subnet))
    .toSorted((a, b) => byText(a.subnet, b.subnet));
}

/**
 * The nodes that a switch to encryption waits for. Those that were there before it was asked for
 * switch together, once none of them would be cut off; and once one has, there is no way back.
 */
export function awaitedBy(self: Node, nodes: readonly Node[]): string[] {
  const earlier = nodes.filter(({ spec }) => spec?.encryption !== "Required");
  if (
    self.spec?.encryption === "Required" ||
    earlier.some(({ status }) => status.wireguard?.active)
  ) {
    return [];
  }
  return earlier
    .filter((node) => isNodeReady(node) && managesNetwork(node))
    .filter(({ status }) => status.wireguard?.publicKey === undefined)
    .map(({ metadata }) => metadata.name);
}

/** Decides how this node reaches the others, and says so in its status. */
export class Tunnels {
  plan: TunnelPlan = { peers: [], hasWireguard: false, isEncrypted: false };
  status: Node["status"]["wireguard"];
  condition: Condition | undefined;
  readonly #device: string;
  readonly #folder: string;
  #key: { publicKey: string } | { problem: string } | undefined;

  constructor(device: string, folder: string) {
    this.#device = device;
    this.#folder = folder;
  }

  /** With `verify`, looks again for programs that were missing. */
  async update(
    self: Node,
    nodes: readonly Node[],
    address: string,
    verify: boolean,
  ): Promise<void> {
    const others = nodes.filter(({ metadata }) => metadata.name !== self.metadata.name);
    const peers = peersAmong(others, address);
    if (self.spec?.encryption === undefined) {
      this.plan = { peers, hasWireguard: false, isEncrypted: false };
      this.#key = this.status = this.condition = undefined;
      return;
    }
    if (this.#key === undefined || (verify && "problem" in this.#key)) {
      this.#key = await this.#prepare();
    }
    const key = this.#key;
    const awaited = awaitedBy(self, nodes);
    const isEncrypted = awaited.length === 0;
    this.plan = { peers, hasWireguard: "publicKey" in key, isEncrypted };
    this.status = "publicKey" in key ? { ...key, active: isEncrypted } : undefined;
    this.condition = conditionFor("problem" in key ? key.problem : undefined, awaited);
  }

  async #prepare(): Promise<{ publicKey: string } | { problem: string }> {
    try {
      return { publicKey: await prepareWireguard(this.#device, this.#folder) };
    } catch (error) {
      if (!(error instanceof CommandError)) throw error;
      return { problem: error.message };
    }
  }
}

function conditionFor(problem: string | undefined, awaited: readonly string[]): Condition {
  const type = "NetworkEncrypted";
  if (problem !== undefined) {
    const outcome = awaited.length === 0 ? "it reaches no other node" : "all traffic stays plain";
    const message = `WireGuard cannot be set up, so ${outcome}: ${problem}. Install wireguard-tools and, if the kernel has no WireGuard, wireguard-go`;
    return { type, status: "False", reason: "WireGuardMissing", message };
  }
  if (awaited.length === 0) return { type, status: "True" };
  const message = `Traffic between nodes stays plain until ${awaited.slice(0, 5).join(", ")} can use WireGuard`;
  return { type, status: "False", reason: "WaitingForNodes", message };
}
