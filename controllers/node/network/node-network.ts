// A node's network: its bridge, the tunnels to other nodes, Services' addresses and ports, and DNS.

import type { Informer } from "../../../api/client/informer.ts";
import type { Condition } from "../../../api/objects/meta.ts";
import { type Node, Nodes, type ReservedPort } from "../../../api/objects/node.ts";
import { DNS_OFFSET } from "../../../api/objects/service.ts";
import type { Task } from "../../../api/objects/task.ts";
import type { RouteVersions } from "../../../api/wire/node-calls.ts";
import { messageOf } from "../../../system/errors.ts";
import { addressIn } from "../../../system/ipv4.ts";
import { sameJson } from "../../../system/json.ts";
import { runAll } from "../../../system/lifetime.ts";
import { coalesced, Wakeup } from "../../../system/wakeup.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { type Result, Reconciler } from "../../loop/reconciler.ts";
import { hostResolvConf, outsideResolvers } from "../dns/resolv-conf.ts";
import type { Zone } from "../dns/zone.ts";
import { RuntimeDown } from "../runtime/actions.ts";
import type { Attachment } from "../runtime/docker/container-config.ts";
import { type Bridge, devicesOf, type NodeSubnet } from "./bridge.ts";
import { type EndpointCache, searchDomainsOf, type ServiceRoute } from "./endpoint-cache.ts";
import { Kernel } from "./kernel.ts";
import { NodeBridge, type NodeBridgeOptions } from "./node-bridge.ts";
import { aroundListeners } from "./node-ports.ts";
import { PeerProbes } from "./peer-probes.ts";
import { type DialTarget, PortProxies } from "./port-proxies.ts";
import { clusterOnlyDnsOf } from "./rules.ts";
import { Tunnels } from "./tunnels.ts";

/** Verifying starts several programs. Any change to a Service or its endpoints verifies the rules too. */
const VERIFY_EVERY_MS = 30_000;
/** While any Service has a port on the nodes, this machine's own listeners are looked at this often. */
const LISTENERS_EVERY_MS = 3000;
/** Older C libraries ignore the rest. */
const MAX_SEARCH_DOMAINS = 6;
const NETWORK = "network";

export interface NetworkOptions extends Omit<NodeBridgeOptions, "node" | "prepare"> {
  /** The agent's. */
  folder: string;
  endpoints: EndpointCache;
  dial: DialTarget;
  /** Brings running containers' Docker aliases up to date. */
  rename(): Promise<void>;
  zone(): Zone | undefined;
  /** Where the edge answers for DNS. While it does not, the agent does. */
  edgeDnsPort(): number | undefined;
  relayPort(): number | undefined;
  /** The ports that orchctl itself uses on this machine. */
  ownPorts(): ReservedPort[];
  /** Its status, its bridge or its tunnels have changed. */
  onChange(): void;
}

/** This node's part of the cluster's network, or as much of it as the agent is allowed to make. */
export class NodeNetwork {
  /** The ports that Services ask for and do not get here, since another program listens on them. */
  portsInUse: ReservedPort[] = [];
  /** Runs only on a node that routes to the others. */
  readonly nodes: Informer<Node>;
  readonly tunnels: Tunnels;
  readonly #context: Context;
  readonly #options: NetworkOptions;
  readonly #kernel: Kernel;
  readonly #probes: PeerProbes;
  readonly #proxies: PortProxies;
  readonly #reconciler: Reconciler;
  readonly #bridged = new Wakeup();
  readonly #bridge: NodeBridge;
  #dns: { close(): void; host: string; port: number } | undefined;
  #verifiedAt = -Infinity;
  #condition: Condition | undefined;
  #signal: AbortSignal | undefined;

  constructor(context: Context, options: NetworkOptions) {
    const { endpoints, self, name } = options;
    this.#context = context;
    this.#options = options;
    this.#bridge = new NodeBridge(context.clock, {
      ...options,
      node: async () =>
        self.get(name) ?? context.client.get(Nodes, { name }, { signal: this.#signal }),
      prepare: async ({ nodeSubnet, gateway }) => nodeSubnet && this.#serveDns(gateway),
      // Docker may have come up after the agent, and the task that found it needs the rules now.
      onChange: () => {
        this.refresh();
        options.onChange();
        this.#bridged.notify();
      },
    });
    this.#proxies = new PortProxies(options.dial);
    this.nodes = informerOf(context, Nodes);
    this.#kernel = new Kernel(options.folder);
    this.tunnels = new Tunnels(devicesOf(options.agentId).wireguard, options.folder);
    this.#probes = new PeerProbes(
      context.clock,
      () => ({ ...this.tunnels.plan, nodes: this.nodes.list(), address: options.address() }),
      options.onChange,
    );
    const always = (): string => NETWORK;
    this.#reconciler = new Reconciler({
      ...context,
      maxBackoffMs: 2000,
      reconcile: () => this.sync(),
    })
      .watch(endpoints.services, always)
      .watch(endpoints.endpoints, always);
    this.nodes.onChange(() => this.refresh());
    this.refresh();
  }

  get conditions(): Condition[] {
    return [this.#condition, this.tunnels.condition, this.#probes.condition].flatMap(
      (condition) => condition ?? [],
    );
  }

  /** Undefined until Docker has been asked. */
  get knownBridge(): Bridge | undefined {
    return this.#bridge.known;
  }

  /** Something that its options tell has changed. */
  refresh(): void {
    this.#reconciler.enqueue(NETWORK);
  }

  async run(signal: AbortSignal): Promise<void> {
    this.#signal = signal;
    const followNodes = async (stop: AbortSignal): Promise<void> => {
      await this.#bridged.until(() => this.#bridge.known?.nodeSubnet !== undefined, stop);
      await runAll(stop, [(own) => this.nodes.run(own), (own) => this.#probes.run(own)]);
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
    await this.sync();
  }

  async attach(task: Task): Promise<Attachment> {
    const { name: network, nodeSubnet, reachable } = await this.#bridge.forNewTask();
    const { nameservers = [], searches } = task.spec.dnsConfig ?? {};
    if (network === undefined) {
      return { aliases: [], dns: nameservers, dnsSearch: searches ?? [], reachable };
    }
    const domains = new Set([...searchDomainsOf(task), ...(searches ?? hostResolvConf().search)]);
    const dnsSearch = Array.from(domains).slice(0, MAX_SEARCH_DOMAINS);
    if (nodeSubnet === undefined) {
      const aliases = this.#options.endpoints.aliasesOf(task);
      return { network, aliases, dns: nameservers, dnsSearch, reachable };
    }
    // With no Service there is no edge, and outside names must resolve while the agent is down.
    const dns =
      nameservers.length > 0
        ? [clusterOnlyDnsOf(nodeSubnet), ...nameservers]
        : [addressIn(nodeSubnet.serviceCidr, DNS_OFFSET), ...outsideResolvers().slice(0, 2)];
    return { network, aliases: [], dns, dnsSearch, reachable };
  }

  bridge(): Promise<Bridge> {
    return this.#bridge.get();
  }

  async #serveDns(host: string): Promise<void> {
    if (this.#dns?.host === host) return;
    this.#dns?.close();
    this.#dns = undefined;
    const { closeDnsSockets, DnsServer, openDnsSockets } = await import("../dns/server.ts");
    const server = new DnsServer(this.#options.zone, this.#context);
    const sockets = await openDnsSockets(host);
    server.serveUdp(sockets.udp);
    sockets.tcp.on("connection", (socket) => server.serveTcp(socket));
    this.#dns = { close: () => closeDnsSockets(sockets), host, port: sockets.udp.address().port };
  }

  /** Resolves once the kernel matches what is known now. */
  readonly sync = coalesced(() => this.#reconcile());

  async #reconcile(): Promise<Result> {
    const { clock } = this.#context;
    const verify = clock.now() - this.#verifiedAt >= VERIFY_EVERY_MS;
    if (verify) this.#verifiedAt = clock.now();
    try {
      const bridge =
        this.#options.mode === "none"
          ? undefined
          : await (verify ? this.#bridge.find() : this.#bridge.get()).catch((error: unknown) =>
              error instanceof RuntimeDown ? this.#bridge.known : Promise.reject(error),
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
    const { agentId, name, edgeDnsPort, onChange } = this.#options;
    const address = this.#options.address();
    const self = this.nodes.get(name);
    // Without the list of nodes, an empty one would cut every connection to them.
    if (self === undefined) return;
    const { plan, status, condition } = this.tunnels;
    await this.tunnels.update(self, this.nodes.list(), address, verify);
    await this.#proxies.converge(new Map());
    await this.#kernel.converge(
      {
        ...devicesOf(agentId),
        ...this.tunnels.plan,
        nodeSubnet,
        address,
        dnsPort: edgeDnsPort() ?? this.#dns?.port ?? 0,
        relayPort: this.#options.relayPort(),
        routes: await this.#routesAroundListeners(),
        stableAddresses: this.#options.endpoints.stableAddresses(),
      },
      verify,
    );
    const { tunnels } = this;
    if (!sameJson([plan, status, condition], [tunnels.plan, tunnels.status, tunnels.condition])) {
      onChange();
    }
    const cause = this.#bridge.whyOutdated;
    if (cause === undefined) this.#report("True", "Managed", undefined);
    else {
      this.#report(
        "False",
        "Outdated",
        `Since ${cause}, other nodes cannot reach its containers. Its network is made again once no container is on it: drain the node`,
      );
    }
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

  async #routesAroundListeners(): Promise<ServiceRoute[]> {
    const { endpoints, ownPorts } = this.#options;
    const { usable, inUse } = await aroundListeners(
      endpoints.routes(),
      ownPorts(),
      this.#proxies.ports,
    );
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
