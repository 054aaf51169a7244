// The agent takes the tasks that are bound to its node, runs them through a runtime, and reports on
// them.

import { join } from "node:path";
import { Informer } from "../../../api/client/informer.ts";
import { type Node, Nodes } from "../../../api/objects/node.ts";
import { type RuntimeName } from "../../../api/objects/task/accessors.ts";
import { nameSelector } from "../../../api/wire/selectors.ts";
import { runAll, type Runnable } from "../../../system/lifetime.ts";
import { Reconciler } from "../../loop/reconciler.ts";
import { isLive } from "../state/assignment.ts";
import { AssignmentStore } from "../state/assignment-store.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { type VolumeController, volumeController } from "./cluster/volumes.ts";
import { type NodeReads, nodeReads, rpcHandler } from "./rpc/handler.ts";
import { ApiRelay } from "./rpc/api-relay.ts";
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
import { EndpointCache } from "../network/endpoint-cache.ts";
import { type AgentContext } from "./context.ts";
import { cacheTrimmer } from "./cache-upkeep.ts";
import { Caches } from "./caches.ts";
import { imageDataExpirer } from "./image-data.ts";
import { createRuntimes, type Docker } from "./runtimes.ts";
import { Networking, type NetworkSettings } from "./networking.ts";
import { type TaskLoops, taskLoops } from "./task-loops.ts";

export interface AgentOptions
  extends NetworkSettings, Pick<TunnelOptions, "labels" | "failOver" | "hasAlternatives"> {
  name: string;
  address: string;
  runtimes: readonly RuntimeName[];
  capacity: Record<string, string>;
  imageTtlMs: number;
  /** Called each time a server has taken the tunnel, and with it the labels. */
  onLinked(): void;
}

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
  readonly #networking: Networking;
  readonly #volumes: VolumeController;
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
    this.#networking = new Networking(this.#context, options, {
      self: this.#self,
      endpoints: this.#endpoints,
      docker: this.#docker,
      tasks: this.#tasks,
      report: this.#report,
    });
    this.#volumes = volumeController(this.#context, options.state);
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
      attach: (task) => this.#networking.attach(task),
    });
    return { engine, images, runtime };
  }

  #createRelay(): ApiRelay {
    return new ApiRelay(this.#options.api, this.#options.state, async () => {
      const { gateway, reachable } = await this.#networking.network.bridge();
      if (reachable) return { listenOn: gateway, seenAs: gateway };
      // Under a rootless engine, containers reach the machine only at its outside address.
      const { address } = this.#context.node;
      return (await this.#docker?.engine.facts())?.isRootless
        ? { listenOn: address, seenAs: address, isOnlyForThisMachine: true }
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
      isSuperseded: (folder) => state.get("superseded")?.[folder] !== undefined,
      hasServed: (uid) => this.#endpoints.hasServed(uid),
      isRouted: (uid) => this.#endpoints.isRouted(uid),
      hasOtherEndpoints: (task) => this.#endpoints.hasOtherEndpoints(task),
      admitToNetwork: (task, signal) => this.#networking.policies.admit(task, signal),
      prepareNetwork: (assignment, signal) => this.#networking.prepare(assignment, signal),
    };
  }

  #createReporter(): Reconciler {
    return nodeReporter(this.#context, this.#self, {
      machine: this.#machine,
      capacity: this.#options.capacity,
      engine: async () => this.#docker?.engine.facts(),
      images: async () => (await this.#docker?.images.names()) ?? [],
      network: () => this.#networking.status,
      conditions: () => this.#networking.conditions,
      unclaimedFolders: () => this.#volumes.unclaimed(),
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
        edgeMetrics: () => this.#networking.edge.metrics(),
        catchUp: (versions, signal) => this.#networking.catchUp(versions, signal),
      }),
    });
  }

  #createSyncLoops(): Runnable[] {
    const { caller, api, state, metrics } = this.#options;
    const loops: Runnable[] = [
      (signal) => this.#tunnel.run(signal),
      (signal) => this.#tasks.sync.run(signal),
      (signal) => this.#reporter.run(signal),
      (signal) => this.#networking.run(signal),
      this.#volumes.run,
    ];
    if (caller === undefined) {
      loops.push(
        localSocket(
          this.#context,
          this.#reads,
          { api, ports: () => this.#networking.portsForOthers() },
          join(state.folder, SOCKET_FILE),
        ),
      );
    }
    if (metrics !== undefined) {
      const sources = { usage: this.#usage, edge: () => this.#networking.edge.metrics() };
      loops.push(metricsPort(this.#context, sources, metrics));
    }
    return loops;
  }

  #createLocalLoops(): Runnable[] {
    const loops: Runnable[] = [
      (signal) => runAll(signal, this.#tasks.localLoops).finally(() => this.#relay.close()),
      cacheTrimmer(this.#context),
      imageDataExpirer(this.#context),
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
}

/** The metrics library is loaded only if it is wanted. */
function metricsPort(...args: Parameters<typeof serveMetrics>): Runnable {
  return async (signal) => (await import("./rpc/metrics-port.ts")).serveMetrics(...args)(signal);
}
