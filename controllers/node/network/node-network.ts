// A node's network: its bridge, the tunnels to other nodes, Services' addresses and ports, and DNS.

import { isIPv4 } from "node:net";
import type { Informer } from "../../../api/client/informer.ts";
import { portName } from "../../../api/objects/claims.ts";
import type { Condition } from "../../../api/objects/meta.ts";
import { addressOf, type Node, Nodes, type ReservedPort } from "../../../api/objects/node.ts";
import { DNS_OFFSET } from "../../../api/objects/service.ts";
import type { Task } from "../../../api/objects/task.ts";
import type { RouteVersions } from "../../../api/wire/node-calls.ts";
import { messageOf } from "../../../system/errors.ts";
import { addressIn, isCidr } from "../../../system/ipv4.ts";
import { byText, sameJson } from "../../../system/json.ts";
import { runAll } from "../../../system/lifetime.ts";
import { coalesced, Wakeup } from "../../../system/wakeup.ts";
import { RuntimeDown } from "../runtime/actions.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { type Result, Reconciler } from "../../loop/reconciler.ts";
import type { Attachment } from "../runtime/docker/container-config.ts";
import type { Engine } from "../runtime/docker/engine.ts";
import {
  type Bridge,
  type BridgeConfig,
  devicesOf,
  ensureBridge,
  type NodeSubnet,
  removeBridge,
} from "./bridge.ts";
import {
  type EndpointCache,
  type IsMember,
  searchDomainsOf,
  type ServiceRoute,
} from "./endpoint-cache.ts";
import { Kernel } from "./kernel.ts";
import { listeningPorts } from "./listeners.ts";
import { type DialTarget, PortProxies } from "./port-proxies.ts";
import type { Peer } from "./rules.ts";

/** Verifying starts several programs. Any change to a Service or its endpoints verifies the rules too. */
const VERIFY_EVERY_MS = 30_000;
/** While any Service has a port on the nodes, this machine's own listeners are looked at this often. */
const LISTENERS_EVERY_MS = 3000;
const NETWORK = "network";

export interface NetworkOptions extends Omit<BridgeConfig, "node"> {
  name: string;
  self: Informer<Node>;
  /** Absent on a node without the Docker runtime. */
  engine: Engine | undefined;
  endpoints: EndpointCache;
  dial: DialTarget;
  /** Brings running containers' Docker aliases up to date. */
  rename(): Promise<void>;
  isMember: IsMember;
  /** The ports that orchctl itself uses on this machine. */
  ownPorts(): ReservedPort[];
  onChange(): void;
}

/** This node's part of the cluster's network, or as much of it as the agent is allowed to make. */
export class NodeNetwork {
  /** The ports that Services ask for and do not get here, since another program listens on them. */
  portsInUse: ReservedPort[] = [];
  readonly #context: Context;
  readonly #options: NetworkOptions;
  readonly #kernel = new Kernel();
  readonly #proxies: PortProxies;
  readonly #reconciler: Reconciler;
  readonly #nodes: Informer<Node>;
  readonly #bridged = new Wakeup();
  #bridge: Bridge | undefined;
  #dns: { close(): void; host: string; port: number; fallbacks: string[] } | undefined;
  #verifiedAt = -Infinity;
  #condition: Condition | undefined;
  #signal: AbortSignal | undefined;

  constructor(context: Context, options: NetworkOptions) {
    const { endpoints } = options;
    this.#context = context;
    this.#options = options;
    this.#proxies = new PortProxies(options.dial);
    this.#nodes = informerOf(context, Nodes);
    const always = (): string => NETWORK;
    this.#reconciler = new Reconciler({
      ...context,
      maxBackoffMs: 2000,
      reconcile: () => this.#converge(),
    })
      .watch(endpoints.services, always)
      .watch(endpoints.endpoints, always);
    this.#nodes.onChange(() => this.#reconciler.enqueue(NETWORK));
    this.#reconciler.enqueue(NETWORK);
  }

  get conditions(): Condition[] {
    return this.#condition === undefined ? [] : [this.#condition];
  }

  async run(signal: AbortSignal): Promise<void> {
    this.#signal = signal;
    // Only a node that routes to the others needs to know of them.
    const followNodes = async (stop: AbortSignal): Promise<void> => {
      await this.#bridged.until(() => this.#bridge?.nodeSubnet !== undefined, stop);
      await this.#nodes.run(stop);
    };
    try {
      await runAll(signal, [(stop) => this.#reconciler.run(stop), followNodes]);
    } finally {
      this.#dns?.close();
      await this.#proxies.converge(new Map());
    }
  }

  /** Resolves once this node routes by Services and Endpoints that are at least as new as these. */
  async catchUp(versions: RouteVersions, signal: AbortSignal): Promise<void> {
    const { services, endpoints } = this.#options.endpoints;
    await services.reached(versions.services, signal);
    await endpoints.reached(versions.endpoints, signal);
    await this.#converge();
  }

  async attach(task: Task): Promise<Attachment> {
    const { name: network, nodeSubnet, reachable } = await this.bridge();
    if (network === undefined) return { aliases: [], dns: [], dnsSearch: [], reachable };
    const dnsSearch = searchDomainsOf(task);
    if (nodeSubnet === undefined) {
      return {
        network,
        aliases: this.#options.endpoints.aliasesOf(task),
        dns: [],
        dnsSearch,
        reachable,
      };
    }
    // While the agent is down, outside names still resolve.
    return {
      network,
      aliases: [],
      dns: [addressIn(nodeSubnet.serviceCidr, DNS_OFFSET), ...(this.#dns?.fallbacks ?? [])],
      dnsSearch,
      reachable,
    };
  }

  async bridge(): Promise<Bridge> {
    return this.#bridge ?? this.#findBridge();
  }

  readonly #findBridge = coalesced(async (): Promise<Bridge> => {
    const { engine, self, name, agentId } = this.#options;
    if (engine === undefined) {
      throw new RuntimeDown("this agent was started without the docker runtime");
    }
    const node = async (): Promise<Node> =>
      self.get(name) ?? this.#context.client.get(Nodes, { name }, { signal: this.#signal });
    const config = { ...this.#options, node };
    let bridge = await ensureBridge(engine, config);
    // What stood in the way may have been mended, Docker upgraded, or the node given a new subnet.
    const subnet = self.get(name)?.spec?.podCIDR;
    const outdated =
      bridge.nodeSubnet === undefined
        ? this.#bridge === undefined
        : bridge.walledOff || subnet !== bridge.nodeSubnet.subnet;

    if (outdated && config.mode === "managed" && subnet !== undefined) {
      await removeBridge(engine, agentId);
      bridge = await ensureBridge(engine, config);
    }
    if (bridge.nodeSubnet !== undefined) await this.#serveDns(bridge.gateway);
    // Docker may have come up after the agent, and the task that found it needs the rules now.
    if (!sameJson(bridge, this.#bridge)) this.#reconciler.enqueue(NETWORK);
    this.#bridge = bridge;
    this.#bridged.notify();
    return bridge;
  });

  async #serveDns(host: string): Promise<void> {
    if (this.#dns?.host === host) return;
    this.#dns?.close();
    const { DnsServer, hostResolvers } = await import("./dns.ts");
    const server = new DnsServer(this.#options.endpoints, this.#options.isMember, this.#context);
    const fallbacks = hostResolvers()
      .map((each) => each.host)
      .filter((each) => isIPv4(each) && !each.startsWith("127."))
      .slice(0, 2);
    this.#dns = { close: () => server.close(), host, port: await server.listen(host), fallbacks };
  }

  readonly #converge = coalesced(() => this.#reconcile());

  async #reconcile(): Promise<Result> {
    const { clock } = this.#context;
    const verify = clock.now() - this.#verifiedAt >= VERIFY_EVERY_MS;
    if (verify) this.#verifiedAt = clock.now();
    try {
      const bridge =
        this.#options.mode === "none"
          ? undefined
          : await (verify ? this.#findBridge() : this.bridge()).catch((error: unknown) =>
              error instanceof RuntimeDown ? this.#bridge : Promise.reject(error),
            );
      await (bridge?.nodeSubnet === undefined
        ? this.#syncUnmanaged(bridge)
        : this.#manage(bridge.nodeSubnet, verify));
    } catch (error) {
      this.#report("False", "Failed", messageOf(error));
      throw error;
    }
    const verifyInMs = this.#verifiedAt + VERIFY_EVERY_MS - clock.now();
    const hasNodePorts = this.#options.endpoints
      .routes()
      .some(({ nodePorts }) => nodePorts.length > 0);
    return { againInMs: hasNodePorts ? Math.min(verifyInMs, LISTENERS_EVERY_MS) : verifyInMs };
  }

  async #manage(nodeSubnet: NodeSubnet, verify: boolean): Promise<void> {
    const { agentId, address } = this.#options;
    // Without the list of nodes, an empty one would cut every connection to them.
    if (!this.#nodes.synced) return;
    await this.#proxies.converge(new Map());
    await this.#kernel.converge(
      {
        ...devicesOf(agentId),
        nodeSubnet,
        address,
        dnsPort: this.#dns?.port ?? 0,
        peers: this.#peers(),
        routes: await this.#routesAroundListeners(),
        stableAddresses: this.#options.endpoints.stableAddresses(),
      },
      verify,
    );
    if (this.#bridge?.walledOff) {
      this.#report(
        "False",
        "Outdated",
        "Since Docker's upgrade, other nodes cannot reach its containers. Its network is made again once no container is on it: drain the node",
      );
    } else this.#report("True", "Managed", undefined);
  }

  async #syncUnmanaged(bridge: Bridge | undefined): Promise<void> {
    const ports = (await this.#routesAroundListeners())
      .filter(({ protocol }) => protocol === "tcp")
      .flatMap(({ nodePorts, targets }) => nodePorts.map((port) => [port, targets] as const));
    const failures = await this.#proxies.converge(new Map(ports));
    if (bridge !== undefined) await this.#options.rename();
    const missing =
      "Missing: Service addresses and port mapping, UDP node ports, and other nodes' containers. Names and TCP node ports work on this node";
    this.#report(
      "False",
      "Unmanaged",
      [
        `The agent does not manage the network: ${bridge?.whyUnmanaged ?? "it has no Docker"}`,
        missing,
        ...failures,
      ].join(". "),
    );
  }

  #peers(): Peer[] {
    const peers = this.#nodes
      .list()
      .map((node) => ({ address: addressOf(node) ?? "", subnet: node.spec?.podCIDR ?? "" }));
    return peers
      .filter(
        ({ address, subnet }) =>
          isIPv4(address) &&
          isCidr(subnet) &&
          address !== this.#options.address &&
          !address.startsWith("127."),
      )
      .toSorted((a, b) => byText(a.subnet, b.subnet));
  }

  /** A rule would take a port's traffic from whatever listens there, be it sshd or our own API. */
  async #routesAroundListeners(): Promise<ServiceRoute[]> {
    const routes = this.#options.endpoints.routes();
    const listening = routes.some(({ nodePorts }) => nodePorts.length > 0)
      ? await listeningPorts()
      : new Set<string>();
    for (const port of this.#proxies.ports) listening.delete(portName(port));
    const own = new Set(
      this.#options
        .ownPorts()
        .filter(({ idle }) => idle !== true)
        .map(({ port, protocol }) => portName(port, protocol)),
    );
    const inUse: ReservedPort[] = [];
    const usable = routes.map((route) => {
      const protocol = route.protocol === "udp" ? "UDP" : "TCP";
      const nodePorts = route.nodePorts.filter((port) => !own.has(portName(port, protocol)));
      const isInUse = (port: number): boolean => listening.has(portName(port, protocol));
      inUse.push(
        ...nodePorts.filter(isInUse).map((port) => ({ port, protocol, use: "Host" }) as const),
      );
      return { ...route, nodePorts: nodePorts.filter((port) => !isInUse(port)) };
    });
    if (!sameJson(inUse, this.portsInUse)) {
      if (inUse.length > 0) {
        this.#context.log.warn(
          { ports: inUse.map(({ port }) => port) },
          "a Service's port is left to the program that listens on it",
        );
      }
      this.portsInUse = inUse;
      this.#options.onChange();
    }
    return usable;
  }

  #report(status: Condition["status"], reason: string, message: string | undefined): void {
    if (this.#condition?.reason === reason && this.#condition.message === message) return;
    this.#condition = { type: "NetworkReady", status, reason, message };
    this.#options.onChange();
  }
}
