import type { Condition } from "../../../api/objects/meta.ts";
import { isNodeReady, managesNetwork, type Node } from "../../../api/objects/node.ts";
import { VXLAN_PORT, WIREGUARD_PORT } from "../../../api/objects/well-known.ts";
import { type Clock, sleep } from "../../../system/clock.ts";
import { isReachable } from "../../../system/dial.ts";
import { addressIn } from "../../../system/ipv4.ts";
import { sameJson } from "../../../system/json.ts";
import { interruptible } from "../../../system/lifetime.ts";
import { peersAmong } from "./tunnels.ts";

const ROUND_MS = 5000;
const PROBE_MS = 2000;
/** A large cluster is gone through a few nodes at a time. */
const PER_ROUND = 8;
/** One miss may be a node that is just setting its tunnel up. */
const MISSES = 2;
const NAMED = 5;

interface View {
  nodes: Node[];
  address: string;
  isEncrypted: boolean;
}

/** Tests that packets get through the tunnel to each other node, and back. */
export class PeerProbes {
  condition: Condition | undefined;
  readonly #clock: Clock;
  readonly #view: () => View;
  readonly #onChange: () => void;
  readonly #misses = new Map<string, number>();
  #turn = 0;

  constructor(clock: Clock, view: () => View, onChange: () => void) {
    this.#clock = clock;
    this.#view = view;
    this.#onChange = onChange;
  }

  async run(signal: AbortSignal): Promise<void> {
    for (; !signal.aborted; await sleep(this.#clock, ROUND_MS, signal)) {
      const condition = await interruptible(this.#round(), signal);
      if (sameJson(condition, this.condition)) continue;
      this.condition = condition;
      this.#onChange();
    }
  }

  async #round(): Promise<Condition | undefined> {
    const { nodes, address, isEncrypted } = this.#view();
    const peers = peersAmong(
      nodes.filter((node) => isNodeReady(node) && managesNetwork(node)),
      address,
    );
    const names = new Set(peers.map(({ name }) => name));
    for (const name of this.#misses.keys()) if (!names.has(name)) this.#misses.delete(name);
    if (peers.length === 0) return undefined;

    this.#turn = (this.#turn + 1) % Math.ceil(peers.length / PER_ROUND);
    const due = peers.filter(
      ({ name }, i) => Math.floor(i / PER_ROUND) === this.#turn || this.#misses.has(name),
    );
    await Promise.all(
      due.map(async ({ name, subnet }) => {
        const end = { host: addressIn(subnet, 0), port: VXLAN_PORT };
        if (await isReachable(end, this.#clock, PROBE_MS)) this.#misses.delete(name);
        else this.#misses.set(name, (this.#misses.get(name) ?? 0) + 1);
      }),
    );

    const type = "PeersReachable";
    const failing = peers
      .filter(({ name }) => (this.#misses.get(name) ?? 0) >= MISSES)
      .slice(0, NAMED);
    if (failing.length === 0) return { type, status: "True" };
    const listed = failing.map((peer) => `${peer.name} at ${peer.address}`).join(", ");
    return {
      type,
      status: "False",
      reason: "Unreachable",
      message: `from ${address} it cannot reach the containers of ${listed}, by UDP port ${isEncrypted ? WIREGUARD_PORT : VXLAN_PORT}`,
      details: { peers: failing.map(({ name }) => name) },
    };
  }
}
