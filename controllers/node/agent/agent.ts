import { join } from "node:path";
import type { Duplex } from "node:stream";
import { Nodes, type ReservedPort } from "../../../api/objects/node.ts";
import type { RuntimeName } from "../../../api/objects/task/accessors.ts";
import { VXLAN_PORT } from "../../../api/objects/well-known.ts";
import { nameSelector } from "../../../api/wire/selectors.ts";
import { dial } from "../../../system/dial.ts";
import { type Runnable, withTimeout } from "../../../system/lifetime.ts";
import type { Address } from "../../../system/listen.ts";
import type { TaskAccess } from "../runtime/actions.ts";
import { isLive } from "../state/assignment.ts";
import { AssignmentStore } from "../state/assignment-store.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { AttemptCleaner } from "./attempt/cleaner.ts";
import { Runner } from "./attempt/runner.ts";
import { rpcHandler, nodeReads } from "./rpc/handler.ts";
import { ApiRelay, type ApiRoute } from "./rpc/api-relay.ts";
import { localSocket } from "./rpc/local-api.ts";
import type { serveMetrics } from "./rpc/metrics-port.ts";
import { taskAccessOf } from "./rpc/task-access.ts";
import { TunnelClient, type TunnelOptions } from "./cluster/tunnel-client.ts";
import { Machine } from "./cluster/machine.ts";
import { nodeReporter } from "./cluster/node-status.ts";
import { TaskSync } from "./cluster/task-sync.ts";
import { volumeCleaner } from "./cluster/volumes.ts";
import { DockerRuntime } from "../runtime/docker/docker-runtime.ts";
import { Engine } from "../runtime/docker/engine.ts";
import { Images } from "../runtime/docker/images.ts";
import { dockerMaintenance } from "./docker-maintenance.ts";
import { erase } from "./erase.ts";
import { Folders, SOCKET_FILE } from "../runtime/folders.ts";
import { IngressServer } from "../ingress/ingress.ts";
import { volumeFolder } from "./launch/mounts.ts";
import type { BridgeConfig } from "../network/bridge.ts";
import { EndpointCache, type Target } from "../network/endpoint-cache.ts";
import { NodeNetwork } from "../network/node-network.ts";
import { Readers } from "./output/logs.ts";
import { ProcessRuntime } from "../runtime/process/process-runtime.ts";
import type { AgentState } from "../state/agent-state.ts";
import { containerRefOf, type AgentContext } from "./context.ts";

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
  caller?: { cwd: string; env: NodeJS.ProcessEnv };
}

const DIAL_MS = 2000;

/** The agent's parts, wired together. Nothing runs until its services do. */
export class Agent {
  readonly assignments: AssignmentStore;
  readonly access: TaskAccess;
  readonly link: TunnelClient;
  readonly sync: TaskSync;
  /** These talk to the cluster. */
  readonly clusterLoops: Runnable[];
  /** These act on the assignments, with or without a cluster. */
  readonly localLoops: Runnable[];
  readonly #agent: AgentContext;

  constructor(context: Context, options: AgentOptions) {
    const { state, name, address, caller } = options;
    const { clock, log } = context;
    const assignments = new AssignmentStore(state);
    const folders = new Folders(state.folder);
    const machine = new Machine(state.folder);
    const endpoints = new EndpointCache(context);
    const self = informerOf(context, Nodes, { fieldSelector: nameSelector(name) });
    const engine = options.runtimes.includes("docker") ? new Engine(clock) : undefined;
    const images = engine && new Images(engine, clock, state);
    const docker =
      engine &&
      images &&
      new DockerRuntime({
        engine,
        images,
        clock,
        log,
        agentId: state.id,
        attach: (task) => network.attach(task),
      });
    const host = new ProcessRuntime({
      clock,
      folderOf: (ref) => folders.attempt(ref),
      homeOf: ({ key, task: { spec } }) =>
        spec.workspace === undefined
          ? caller?.cwd
          : volumeFolder(agent, assignments.get(key), spec.workspace.volume),
      env: caller?.env ?? {
        PATH: process.env["PATH"],
        HOME: process.env["HOME"],
        LANG: process.env["LANG"],
      },
    });
    const relay = new ApiRelay(options.api, state, async () => {
      const { gateway, reachable } = await network.bridge();
      return reachable
        ? { listenOn: gateway, seenAs: gateway }
        : { listenOn: "127.0.0.1", seenAs: "host-gateway" };
    });
    const agent: AgentContext = {
      ...context,
      assignments,
      folders,
      node: { name, address },
      runtimes: { docker, process: options.runtimes.includes("process") ? host : undefined },
      connected: () => this.link.connected,
      apiAddress: (runtime) => relay.addressFor(runtime),
      erase: (folder) => erase(folder, docker),
      hasServed: (uid) => endpoints.hasServed(uid),
    };
    this.#agent = agent;
    this.assignments = assignments;
    this.access = taskAccessOf(agent);
    this.sync = new TaskSync(agent);

    const onChange = (): void => reporter.enqueue(name);
    const dialTarget = (target: Target): Promise<Duplex> => this.#dial(target);
    const network: NodeNetwork = new NodeNetwork(context, {
      agentId: state.id,
      address,
      mode: options.network,
      name,
      self,
      engine,
      endpoints,
      dial: dialTarget,
      ownPorts: () => ownPorts(options, ingress),
      onChange,
      rename: () => this.#rename(docker),
    });
    const ingress: IngressServer = new IngressServer(context, {
      ...options.ingress,
      endpoints,
      dial: dialTarget,
      onChange,
    });
    const reporter = nodeReporter(agent, self, {
      machine,
      capacity: options.capacity,
      images: async () => (await images?.names()) ?? [],
      reservedPorts: () => [...ownPorts(options, ingress), ...network.portsInUse],
      conditions: () => [...network.conditions, ...ingress.conditions],
    });

    const usage = (): ReturnType<Machine["usage"]> =>
      machine.usage(assignments.list().filter(isLive).length);
    const reads = nodeReads(agent, () => this.sync.list(), usage);
    const readers = new Readers();
    const runner = new Runner(agent, this.access);
    const cleaner = new AttemptCleaner(agent, readers, this.sync);
    this.sync.onSeen.add((key) => cleaner.loop.enqueue(key));
    this.link = new TunnelClient(context, {
      ...options,
      node: name,
      usage,
      onChange: () => {
        onChange();
        if (this.link.connected) options.onLinked();
      },
      answer: rpcHandler(agent, { reads, readers, access: this.access }),
    });

    this.clusterLoops = [
      (signal) => this.link.run(signal),
      (signal) => this.sync.run(signal),
      (signal) => reporter.run(signal),
      (signal) => network.run(signal),
      (signal) => ingress.run(signal),
      volumeCleaner(agent),
      ...(caller === undefined
        ? [localSocket(agent, reads, options.api, join(state.folder, SOCKET_FILE))]
        : []),
      ...(options.metrics === undefined ? [] : [metricsPort(agent, usage, options.metrics)]),
    ];
    this.localLoops = [
      (signal) => runner.loop.run(signal).finally(() => relay.close()),
      (signal) => cleaner.sweep().then(() => cleaner.loop.run(signal)),
      ...(docker && images
        ? [dockerMaintenance(agent, { docker, images, machine, imageTtlMs: options.imageTtlMs })]
        : []),
    ];
  }

  /** A task on this node is reached through its runtime, which knows a way even where its address is none. */
  #dial({ ip, port, nodeName, targetRef }: Target): Promise<Duplex> {
    const { clock, node } = this.#agent;
    const local =
      nodeName === node.name ? this.assignments.ofTask(targetRef?.["uid"] ?? "") : undefined;
    return withTimeout({ clock, ms: DIAL_MS, message: "it does not answer" }, (signal) =>
      local ? this.access.connect(local, port, signal) : dial({ host: ip, port }, signal),
    );
  }

  async #rename(docker: DockerRuntime | undefined): Promise<void> {
    for (const assignment of this.assignments
      .list()
      .filter(
        ({ attempt, task, desiredState }) =>
          desiredState === "run" && attempt.state === "running" && task.spec.image !== undefined,
      )) {
      const placed = await docker?.rename(containerRefOf(assignment));
      if (placed !== undefined) {
        this.assignments.amendRunning(assignment.key, assignment.attempt.number, { placed });
      }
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
