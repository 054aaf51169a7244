import type { Informer } from "../../../api/client/informer.ts";
import type { Node } from "../../../api/objects/node.ts";
import type { Clock } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { coalesced } from "../../../system/wakeup.ts";
import { RuntimeDown } from "../runtime/actions.ts";
import type { Engine } from "../runtime/docker/engine.ts";
import { type Bridge, type BridgeConfig, ensureBridge, removeBridge } from "./bridge.ts";

const OLD_SUBNET_WAIT_MS = 90_000;

export interface NodeBridgeOptions extends Omit<BridgeConfig, "address"> {
  name: string;
  address(): string;
  self: Informer<Node>;
  /** Absent on a node without the Docker runtime. */
  engine: Engine | undefined;
  /** Awaited each time a bridge is found, before any task can have it. */
  prepare(bridge: Bridge): Promise<void>;
  onChange(): void;
}

/** Keeps this node's Docker network, and makes it again when it is outdated and nothing is on it. */
export class NodeBridge {
  /** Undefined until Docker has been asked. */
  known: Bridge | undefined;
  readonly #clock: Clock;
  readonly #options: NodeBridgeOptions;
  #oldSubnetSince: number | undefined;

  constructor(clock: Clock, options: NodeBridgeOptions) {
    this.#clock = clock;
    this.#options = options;
  }

  /** Since what other nodes cannot reach the containers on it, if they cannot. */
  get whyOutdated(): string | undefined {
    if (this.known === undefined) return undefined;
    if (this.known.walledOff) return "Docker's upgrade";
    return this.#hasOldSubnet(this.known) ? "it was given a new subnet" : undefined;
  }

  async get(): Promise<Bridge> {
    return this.known ?? this.find();
  }

  /**
   * A node that joins again has a new subnet, and its network can be made again only when the
   * containers from before have gone. So new ones wait, though not for containers that stay.
   */
  async forNewTask(): Promise<Bridge> {
    const known = await this.get();
    const bridge = this.#hasOldSubnet(known) ? await this.find() : known;
    if (!this.#hasOldSubnet(bridge)) {
      this.#oldSubnetSince = undefined;
      return bridge;
    }
    const now = this.#clock.now();
    this.#oldSubnetSince ??= now;
    if (now - this.#oldSubnetSince >= OLD_SUBNET_WAIT_MS) return bridge;
    throw new RuntimeDown("the node has a new subnet, and containers are still in its old one");
  }

  /** Asks Docker afresh. */
  readonly find = coalesced(async (): Promise<Bridge> => {
    const { engine, agentId, mode, address, prepare, onChange } = this.#options;
    if (engine === undefined) {
      throw new RuntimeDown("this agent was started without the docker runtime");
    }
    const config = { ...this.#options, address: address() };
    let bridge = await ensureBridge(engine, config);
    // What stood in the way may have been mended, Docker upgraded, or the node given a new subnet.
    const isOutdated =
      bridge.nodeSubnet === undefined
        ? this.known === undefined
        : bridge.walledOff || this.#hasOldSubnet(bridge);
    if (isOutdated && mode === "managed" && this.#givenSubnet() !== undefined) {
      await removeBridge(engine, agentId);
      bridge = await ensureBridge(engine, config);
    }
    await prepare(bridge);
    if (!sameJson(bridge, this.known)) {
      this.known = bridge;
      onChange();
    }
    return bridge;
  });

  #givenSubnet(): string | undefined {
    return this.#options.self.get(this.#options.name)?.spec?.podCIDR;
  }

  #hasOldSubnet({ nodeSubnet }: Bridge): boolean {
    const given = this.#givenSubnet();
    return nodeSubnet !== undefined && given !== undefined && given !== nodeSubnet.subnet;
  }
}
