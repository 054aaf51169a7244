// The agent takes the tasks that are bound to its node, runs them through a runtime, and reports on
// them.

import { join } from "node:path";
import type { Duplex } from "node:stream";
import { Informer } from "../../../api/client/informer.ts";
import { type Node, Nodes, type ReservedPort } from "../../../api/objects/node.ts";
import { type RuntimeName, runtimeOf } from "../../../api/objects/task/accessors.ts";
import { VXLAN_PORT } from "../../../api/objects/well-known.ts";
import { nameSelector } from "../../../api/wire/selectors.ts";
import { dial } from "../../../system/dial.ts";
import { runAll, type Runnable, withTimeout } from "../../../system/lifetime.ts";
import type { Address } from "../../../system/listen.ts";
import { Reconciler } from "../../loop/reconciler.ts";
import { isLive } from "../state/assignment.ts";
import { AssignmentStore } from "../state/assignment-store.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { volumeController } from "./cluster/volumes.ts";
import { type NodeReads, nodeReads, rpcHandler } from "./rpc/handler.ts";
import { ApiRelay, type ApiRoute } from "./rpc/api-relay.ts";
import { localSocket } from "./rpc/local-api.ts";
import type { serveMetrics } from "./rpc/metrics-port.ts";
import { TunnelClient, type TunnelOptions } from "./cluster/tunnel-client.ts";
import { Machine, PLATFORM } from "./cluster/machine.ts";
import { nodeReporter } from "./cluster/node-status.ts";
import { DockerRuntime } from "../runtime/docker/docker-runtime.ts";
import { Engine } from "../runtime/docker/engine.ts";
import { ImageCache } from "../runtime/docker/images.ts";
import { dockerMaintenance } from "./docker-maintenance.ts";
import { erase } from "./erase.ts";
import { Folders, SOCKET_FILE } from "../runtime/folders.ts";
import { IngressServer } from "../ingress/ingress.ts";
import type { BridgeConfig } from "../network/bridge.ts";
import { EndpointCache, type Target } from "../network/endpoint-cache.ts";
import { NodeNetwork } from "../network/node-network.ts";
import type { AgentState } from "../state/agent-state.ts";
import { containerRefOf, type AgentContext } from "./context.ts";
import { cacheTrimmer } from "./cache-upkeep.ts";
import { Caches } from "./caches.ts";
import { type Caller, createRuntimes, type Docker } from "./runtimes.ts";
import { isMember } from "./service-members.ts";
import { type TaskLoops, taskLoops } from "./task-loops.ts";

export interface AgentOptions extends Pick<
  TunnelOptions,
  "labels" | "failOver" | "hasAlternatives"
> {
  state: AgentState;
  name: string;
  address: string;
  runtimes: readonly RuntimeName[];
  capacity: Record<string, string>;
  network: BridgeConfig["mode"];
  ingress: { http: Address; https: Address };
  metrics?: Address;
  /** Set if the agent is part of a server, which listens there. */
  apiPort?: number;
  imageTtlMs: number;
  api: ApiRoute;
  /** Called each time a server has taken the tunnel, and with it the labels. */
  onLinked(): void;
  /** Set for a throwaway cluster, whose process tasks start as the caller's own commands would. */
  caller?: Caller;
}

const DIAL_MS = 2000;

/** The agent's parts, wired together. Nothing runs until its loops do. */
export class Agent {
  readonly assignments: AssignmentStore;
  /** These talk to the cluster. */
  readonly syncLoops: Runnable[];
  /** These act on the assignments, with or without a cluster. */
  readonly localLoops: Runnable[];

  readonly #options: AgentOptions;
  readonly #machine: Machine;
  readonly #self: Informer<Node>;
  readonly #endpoints: EndpointCache;
  readonly #docker: Docker | undefined;
  readonly #relay: ApiRelay;
  readonly #context: AgentContext;
  readonly #tasks: TaskLoops;
  readonly #network: NodeNetwork;
  readonly #ingress: IngressServer;
  readonly #reporter: Reconciler;
  readonly #reads: NodeReads;
  readonly #tunnel: TunnelClient;

  constructor(context: Context, options: AgentOptions) {
    this.#options = options;
    this.assignments = new AssignmentStore(options.state);
    this.#machine = new Machine(options.state.folder);
    this.#self = informerOf(context, Nodes, { fieldSelector: nameSelector(options.name) });
    this.#endpoints = new EndpointCache(context);
    this.#docker = options.runtimes.includes("docker") ? this.#createDocker(context) : undefined;
    this.#relay = this.#createRelay();
    this.#context = this.#createContext(context);
    this.#tasks = taskLoops(this.#context);
    this.#network = this.#createNetwork();
    this.#ingress = this.#createIngress();
    this.#reporter = this.#createReporter();
    this.#reads = nodeReads(this.#context, () => this.#tasks.sync.list(), this.#usage);
    this.#tunnel = this.#createTunnel();
    this.syncLoops = this.#createSyncLoops();
    this.localLoops = this.#createLocalLoops();
  }

  /** Resolves once the cluster has said which tasks are this node's. */
  async firstSync(signal: AbortSignal): Promise<void> {
    await this.#tasks.sync.tasks.until(() => true, signal);
  }

  #createDocker({ clock, log }: Context): Docker {
    const { state } = this.#options;
    const engine = new Engine(clock);
    const images = new ImageCache(engine, clock, state);
    const runtime = new DockerRuntime({
      engine,
      images,
      clock,
      log,
      agentId: state.id,
      attach: (task) => this.#network.attach(task),
    });
    return { engine, images, runtime };
  }

  #createRelay(): ApiRelay {
    return new ApiRelay(this.#options.api, this.#options.state, async () => {
      const { gateway, reachable } = await this.#network.bridge();
      return reachable
        ? { listenOn: gateway, seenAs: gateway }
        : { listenOn: "127.0.0.1", seenAs: "host-gateway" };
    });
  }

  #createContext(context: Context): AgentContext {
    const { state, name, address } = this.#options;
    const folders = new Folders(state.folder);
    const docker = this.#docker?.runtime;
    return {
      ...context,
      assignments: this.assignments,
      folders,
      node: { name, address, platform: PLATFORM },
      caches: new Caches(this.#options.caller?.caches ?? folders.caches, context.clock),
      runtimes: createRuntimes(context, {
        ...this.#options,
        folders,
        docker: this.#docker,
        agent: () => this.#context,
      }),
      connected: () => this.#tunnel.connected,
      apiAddress: (runtime) => this.#relay.addressFor(runtime),
      erase: (folder) => erase(folder, docker),
      hasServed: (uid) => this.#endpoints.hasServed(uid),
      isRouted: (uid) => this.#endpoints.isRouted(uid),
      hasOtherEndpoints: (task) => this.#endpoints.hasOtherEndpoints(task),
    };
  }

  #createNetwork(): NodeNetwork {
    const { state, name, address, network } = this.#options;
    return new NodeNetwork(this.#context, {
      agentId: state.id,
      address,
      mode: network,
      name,
      self: this.#self,
      engine: this.#docker?.engine,
      endpoints: this.#endpoints,
      dial: this.#dial,
      isMember: (service, ip) => isMember(this.#context, service, ip),
      ownPorts: () => ownPorts(this.#options, this.#ingress),
      onChange: this.#report,
      rename: () => this.#renameContainers(),
    });
  }

  #createIngress(): IngressServer {
    return new IngressServer(this.#context, {
      ...this.#options.ingress,
      endpoints: this.#endpoints,
      dial: this.#dial,
      onChange: this.#report,
    });
  }

  #createReporter(): Reconciler {
    return nodeReporter(this.#context, this.#self, {
      machine: this.#machine,
      capacity: this.#options.capacity,
      images: async () => (await this.#docker?.images.names()) ?? [],
      reservedPorts: () => [...ownPorts(this.#options, this.#ingress), ...this.#network.portsInUse],
      conditions: () => [...this.#network.conditions, ...this.#ingress.conditions],
    });
  }

  #createTunnel(): TunnelClient {
    const { readers, access } = this.#tasks;
    return new TunnelClient(this.#context, {
      ...this.#options,
      node: this.#options.name,
      usage: this.#usage,
      onChange: () => {
        this.#report();
        if (this.#tunnel.connected) this.#options.onLinked();
      },
      answer: rpcHandler(this.#context, {
        reads: this.#reads,
        readers,
        access,
        catchUp: (versions, signal) =>
          Promise.all([
            this.#network.catchUp(versions, signal),
            this.#ingress.catchUp(versions, signal),
          ]),
      }),
    });
  }

  #createSyncLoops(): Runnable[] {
    const { caller, api, state, metrics } = this.#options;
    const loops: Runnable[] = [
      (signal) => this.#tunnel.run(signal),
      (signal) => this.#tasks.sync.run(signal),
      (signal) => this.#reporter.run(signal),
      (signal) => this.#network.run(signal),
      (signal) => this.#ingress.run(signal),
      volumeController(this.#context, state),
    ];
    if (caller === undefined) {
      loops.push(localSocket(this.#context, this.#reads, api, join(state.folder, SOCKET_FILE)));
    }
    if (metrics !== undefined) loops.push(metricsPort(this.#context, this.#usage, metrics));
    return loops;
  }

  #createLocalLoops(): Runnable[] {
    const loops: Runnable[] = [
      (signal) => runAll(signal, this.#tasks.localLoops).finally(() => this.#relay.close()),
      cacheTrimmer(this.#context),
    ];
    if (this.#docker !== undefined) {
      const { runtime: docker, images } = this.#docker;
      const { imageTtlMs } = this.#options;
      loops.push(
        dockerMaintenance(this.#context, { docker, images, machine: this.#machine, imageTtlMs }),
      );
    }
    return loops;
  }

  readonly #report = (): void => this.#reporter.enqueue(this.#options.name);

  readonly #usage = (): ReturnType<Machine["usage"]> =>
    this.#machine.usage(this.assignments.list().filter(isLive).length);

  /** A task on this node is reached through its runtime, which knows a way even where its address is none. */
  readonly #dial = ({ ip, port, nodeName, targetRef }: Target): Promise<Duplex> => {
    const { clock, node } = this.#context;
    const local =
      nodeName === node.name ? this.assignments.ofTask(targetRef?.["uid"] ?? "") : undefined;
    return withTimeout({ clock, ms: DIAL_MS, message: "it does not answer" }, (signal) =>
      local ? this.#tasks.access.connect(local, port, signal) : dial({ host: ip, port }, signal),
    );
  };

  async #renameContainers(): Promise<void> {
    for (const assignment of this.assignments.list()) {
      const { key, attempt, task, desiredState } = assignment;
      if (desiredState !== "run" || attempt.state !== "running") continue;
      if (runtimeOf(task.spec) !== "docker") continue;
      const placed = await this.#docker?.runtime.rename(containerRefOf(assignment));
      if (placed !== undefined) this.assignments.amendRunning(key, attempt.number, { placed });
    }
  }
}

function ownPorts({ apiPort = 0, metrics }: AgentOptions, ingress: IngressServer): ReservedPort[] {
  const ports: ReservedPort[] = [
    { port: apiPort, protocol: "TCP", use: "API" },
    { port: metrics?.port ?? 0, protocol: "TCP", use: "Metrics" },
    { port: VXLAN_PORT, protocol: "UDP", use: "Tunnel" },
    ...ingress.ports,
  ];
  return ports.filter(({ port }) => port > 0);
}

/** The metrics library is loaded only if it is wanted. */
function metricsPort(...args: Parameters<typeof serveMetrics>): Runnable {
  return async (signal) => (await import("./rpc/metrics-port.ts")).serveMetrics(...args)(signal);
}
