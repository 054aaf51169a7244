import type { Node } from "../../../api/objects/node.ts";
import { command, CommandError } from "../../../system/command.ts";
import { canListenOn } from "../../../system/dial.ts";
import { addressIn, overlap } from "../../../system/ipv4.ts";
import { getPath, itemsAt, numberAt, parseJson, textAt, unsafeCast } from "../../../system/json.ts";
import { DockerLabel } from "../runtime/docker/container-config.ts";
import { type Engine, EngineRefusal, ignoring } from "../runtime/docker/engine.ts";

/** This node's share of the cluster's network. */
export interface NodeSubnet {
  subnet: string;
  clusterCidr: string;
  serviceCidr: string;
  /** Of the bridge and the tunnel. */
  mtu: number;
}

/** The Docker network that this agent's containers are on. */
export interface Bridge {
  /** Absent for Docker's default bridge. */
  name: string | undefined;
  gateway: string;
  /** Whether the engine's networks are on this machine, and not in a VM. */
  reachable: boolean;
  /** Set if the agent manages it. Otherwise `whyUnmanaged` is. */
  nodeSubnet: NodeSubnet | undefined;
  whyUnmanaged: string | undefined;
  /** It was made by an engine older than 28, and the present one drops what other nodes send to it. */
  walledOff: boolean;
}

/** What a network's label holds. Networks outlive upgrades, so these keys never change. */
interface StoredPlan {
  plot?: NodeSubnet;
  whyUnmanaged?: string;
}

export interface BridgeConfig {
  agentId: string;
  address: string;
  /** `names` makes a network for Docker's own names only, and `none` makes none. */
  mode: "managed" | "names" | "none";
  node(): Promise<Node>;
}

const VXLAN_OVERHEAD = 50;
const GATEWAY_MODE = "com.docker.network.bridge.gateway_mode_ipv4";
const ROUTABLE = "nat-unprotected";

export function devicesOf(agentId: string): {
  network: string;
  bridge: string;
  tunnel: string;
  wireguard: string;
  table: string;
  policyTable: string;
} {
  return {
    network: `orchctl-${agentId}`,
    bridge: `orchb${agentId}`,
    tunnel: `orchv${agentId}`,
    wireguard: `orchw${agentId}`,
    table: `orchctl_${agentId}`,
    policyTable: `orchctl_policy_${agentId}`,
  };
}

/** Finds this agent's network, making it if there is none. */
export async function ensureBridge(engine: Engine, config: BridgeConfig): Promise<Bridge> {
  const name = config.mode === "none" ? "bridge" : devicesOf(config.agentId).network;
  const info = await ignoring(
    [404],
    engine.call((docker) => docker.getNetwork(name).inspect()),
  );
  if (info === undefined && config.mode !== "none") {
    await create(engine, config);
    return ensureBridge(engine, config);
  }
  const gateway = gatewayOf(info);
  const plan = planOf(info?.Labels);
  const bridge = {
    ...plan,
    name: config.mode === "none" ? undefined : name,
    gateway,
    reachable: await canListenOn(gateway),
    walledOff:
      plan.nodeSubnet !== undefined &&
      textAt(info, "Options", GATEWAY_MODE) !== ROUTABLE &&
      (await isolatesNetworks(engine)),
  };
  return config.mode === "managed"
    ? bridge
    : {
        ...bridge,
        nodeSubnet: undefined,
        whyUnmanaged: "the agent was started with --no-manage-network",
      };
}

export function planOf(
  labels: Record<string, string> | undefined,
): Pick<Bridge, "nodeSubnet" | "whyUnmanaged"> {
  const stored = unsafeCast<StoredPlan>(JSON.parse(labels?.[DockerLabel.plan] ?? "{}"));
  return { nodeSubnet: stored.plot, whyUnmanaged: stored.whyUnmanaged };
}

/** From Docker 28 on, packets from other machines are dropped unless a network says otherwise. Our own rules filter them. */
async function isolatesNetworks(engine: Engine): Promise<boolean> {
  return (await engine.facts()).apiMinor >= 48;
}

function gatewayOf(network: unknown): string {
  const config = getPath(network, ["IPAM", "Config", 0]);
  return textAt(config, "Gateway") ?? addressIn(textAt(config, "Subnet") ?? "172.17.0.0/16", 1);
}

/** Takes away a network that nothing is on, so that the next one is planned afresh. */
export async function removeBridge(engine: Engine, agentId: string): Promise<void> {
  await ignoring(
    [403, 404, 409],
    engine.call((docker) => docker.getNetwork(devicesOf(agentId).network).remove()),
  );
}

async function create(engine: Engine, config: BridgeConfig): Promise<void> {
  const { network, bridge } = devicesOf(config.agentId);
  const make = async (plan: StoredPlan, extra: object): Promise<void> => {
    const Labels = {
      [DockerLabel.agent]: config.agentId,
      [DockerLabel.plan]: JSON.stringify(plan),
    };
    await ignoring(
      [409],
      engine.call((docker) =>
        docker.createNetwork({ Name: network, CheckDuplicate: true, Labels, ...extra }),
      ),
    );
  };
  const nodeSubnet = config.mode === "managed" ? await survey(engine, config) : "";
  if (typeof nodeSubnet === "string") return make({ whyUnmanaged: nodeSubnet || undefined }, {});

  const Options = {
    "com.docker.network.bridge.name": bridge,
    "com.docker.network.driver.mtu": String(nodeSubnet.mtu),
    ...((await isolatesNetworks(engine)) ? { [GATEWAY_MODE]: ROUTABLE } : {}),
  };
  try {
    await make(
      { plot: nodeSubnet },
      {
        Options,
        IPAM: {
          Driver: "default",
          Config: [{ Subnet: nodeSubnet.subnet, Gateway: addressIn(nodeSubnet.subnet, 1) }],
        },
      },
    );
  } catch (error) {
    if (!(error instanceof EngineRefusal)) throw error;
    await make(
      { whyUnmanaged: `Docker refused the subnet ${nodeSubnet.subnet}: ${error.message}` },
      {},
    );
  }
}

/** The subnet to use, or why the agent cannot manage the network. It changes nothing. */
async function survey(
  engine: Engine,
  { node, address }: BridgeConfig,
): Promise<NodeSubnet | string> {
  if (process.platform !== "linux" || process.getuid?.() !== 0) {
    return "the agent is not root on Linux";
  }
  const defaultBridge = await ignoring(
    [404],
    engine.call((docker) => docker.getNetwork("bridge").inspect()),
  );
  if (defaultBridge !== undefined && !(await canListenOn(gatewayOf(defaultBridge)))) {
    return "Docker's networks are not on this machine";
  }
  const {
    podCIDR: subnet,
    clusterCIDR: clusterCidr = "",
    serviceCIDR: serviceCidr = "",
  } = (await node()).spec ?? {};
  if (subnet === undefined) {
    return `the cluster's range ${clusterCidr} has no subnet left for this node`;
  }
  try {
    await command("nft", ["list", "tables"]);
    const clash = await routeClash([clusterCidr, serviceCidr]);
    const uplink = (await askIp("address")).find(
      (link) =>
        textAt(link, "ifname") !== "lo" &&
        itemsAt(link, "addr_info").some((each) => textAt(each, "local") === address),
    );
    return (
      clash ?? {
        subnet,
        clusterCidr,
        serviceCidr,
        mtu: Math.min(numberAt(uplink, "mtu") ?? 1500, 1500) - VXLAN_OVERHEAD,
      }
    );
  } catch (error) {
    if (!(error instanceof CommandError)) throw error;
    return `it needs nftables and iproute2, and ${error.message}`;
  }
}

async function askIp(...args: string[]): Promise<unknown[]> {
  return itemsAt(parseJson(await command("ip", ["-json", ...args])));
}

async function routeClash(ranges: readonly string[]): Promise<string | undefined> {
  for (const route of await askIp("-4", "route")) {
    const [dst = "default", dev = ""] = [textAt(route, "dst"), textAt(route, "dev")];
    // A VPN covers everything with two halves, which is a default route by another name.
    const range =
      dst === "default" || dst.endsWith("/1") || /^orch[bvw]/.test(dev)
        ? undefined
        : ranges.find((each) => overlap(each, dst));
    if (range !== undefined) {
      return `the cluster's range ${range} clashes with this machine's route to ${dst}; choose others with --cluster-cidr and --service-cidr at the server's first start`;
    }
  }
  return undefined;
}
