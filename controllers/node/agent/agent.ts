import { join } from "node:path";
import type { Duplex } from "node:stream";
import { Nodes, type ReservedPort } from "../../../api/objects/node.ts";
import type { RuntimeName } from "../../../api/objects/task/reading.ts";
import { VXLAN_PORT } from "../../../api/objects/well-known.ts";
import { nameSelector } from "../../../api/wire/selectors.ts";
import { dial } from "../../../system/dial.ts";
import { type Service, within } from "../../../system/lifetime.ts";
import type { Address } from "../../../system/listen.ts";
import type { Reach } from "../runtime/actions.ts";
import { isLive } from "../state/assignment.ts";
import { Ledger } from "../state/ledger.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { Janitor } from "./attempt/janitor.ts";
import { Runner } from "./attempt/runner.ts";
import { answerer, nodeReads } from "./calls/answers.ts";
import { ApiRelay, type ApiRoute } from "./calls/api-relay.ts";
import { localSocket } from "./calls/local-api.ts";
import type { serveMetrics } from "./calls/metrics-port.ts";
import { reachOf } from "./calls/reach.ts";
import { Link, type LinkOptions } from "./cluster/link.ts";
import { Machine } from "./cluster/machine.ts";
import { nodeReporter } from "./cluster/node-status.ts";
import { TaskSync } from "./cluster/task-sync.ts";
import { volumeKeeper } from "./cluster/volumes.ts";
import { DockerRuntime } from "../runtime/docker/docker-runtime.ts";
import { Engine } from "../runtime/docker/engine.ts";
import { Images } from "../runtime/docker/images.ts";
import { dockerUpkeep } from "./docker-maintenance.ts";
import { erase } from "./erase.ts";
import { Folders, SOCKET_FILE } from "../runtime/folders.ts";
import { IngressServer } from "../ingress/ingress.ts";
import { volumeFolder } from "./launch/mounts.ts";
import type { BridgeWish } from "../network/bridge.ts";
import { Directory, type Target } from "../network/directory.ts";
import { NodeNetwork } from "../network/node-network.ts";
import { Readers } from "./output/logs.ts";
import { ProcessRuntime } from "../runtime/process/process-runtime.ts";
import type { AgentState } from "../state/agent-state.ts";
import { unitOf, type Workshop } from "./workshop.ts";

export interface AgentOptions extends Pick<LinkOptions, "labels" | "failOver" | "hasAlternatives"> {
  state: AgentState;
  name: string;
  address: string;
  runtimes: readonly RuntimeName[];
  capacity: Record<string, string>;
  network: BridgeWish["mode"];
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
  readonly ledger: Ledger;
  readonly reach: Reach;
  readonly link: Link;
  readonly sync: TaskSync;
  /** These talk to the cluster. */
  readonly outward: Service[];
  /** These act on the ledger, with or without a cluster. */
  readonly inward: Service[];
  readonly #workshop: Workshop;

  constructor(context: Context, options: AgentOptions) {
    const { state, name, address, caller } = options;
    const { clock, log } = context;
    const ledger = new Ledger(state);
    const folders = new Folders(state.folder);
    const machine = new Machine(state.folder);
    const directory = new Directory(context);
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
      folderOf: (unit) => folders.attempt(unit),
      homeOf: ({ key, task: { spec } }) =>
        spec.workspace === undefined
          ? caller?.cwd
          : volumeFolder(workshop, ledger.get(key), spec.workspace.volume),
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
    const workshop: Workshop = {
      ...context,
      ledger,
      folders,
      node: { name, address },
      runtimes: { docker, process: options.runtimes.includes("process") ? host : undefined },
      connected: () => this.link.connected,
      apiAddress: (runtime) => relay.addressFor(runtime),
      erase: (folder) => erase(folder, docker),
      hasServed: (uid) => directory.hasServed(uid),
    };
    this.#workshop = workshop;
    this.ledger = ledger;
    this.reach = reachOf(workshop);
    this.sync = new TaskSync(workshop);

    const onChange = (): void => reporter.enqueue(name);
    const dialTarget = (target: Target): Promise<Duplex> => this.#dial(target);
    const network: NodeNetwork = new NodeNetwork(context, {
      agentId: state.id,
      address,
      mode: options.network,
      name,
      self,
      engine,
      directory,
      dial: dialTarget,
      ownPorts: () => ownPorts(options, ingress),
      onChange,
      rename: () => this.#rename(docker),
    });
    const ingress: IngressServer = new IngressServer(context, {
      ...options.ingress,
      directory,
      dial: dialTarget,
      onChange,
    });
    const reporter = nodeReporter(workshop, self, {
      machine,
      capacity: options.capacity,
      images: async () => (await images?.names()) ?? [],
      reservedPorts: () => [...ownPorts(options, ingress), ...network.portsInUse],
      conditions: () => [...network.conditions, ...ingress.conditions],
    });

    const usage = (): ReturnType<Machine["usage"]> =>
      machine.usage(ledger.list().filter(isLive).length);
    const reads = nodeReads(workshop, () => this.sync.list(), usage);
    const readers = new Readers();
    const runner = new Runner(workshop, this.reach);
    const janitor = new Janitor(workshop, readers, this.sync);
    this.sync.onSeen.add((key) => janitor.loop.enqueue(key));
    this.link = new Link(context, {
      ...options,
      node: name,
      usage,
      onChange: () => {
        onChange();
        if (this.link.connected) options.onLinked();
      },
      answer: answerer(workshop, { reads, readers, reach: this.reach }),
    });

    this.outward = [
      (signal) => this.link.run(signal),
      (signal) => this.sync.run(signal),
      (signal) => reporter.run(signal),
      (signal) => network.run(signal),
      (signal) => ingress.run(signal),
      volumeKeeper(workshop),
      ...(caller === undefined
        ? [localSocket(workshop, reads, options.api, join(state.folder, SOCKET_FILE))]
        : []),
      ...(options.metrics === undefined ? [] : [metricsPort(workshop, usage, options.metrics)]),
    ];
    this.inward = [
      (signal) => runner.loop.run(signal).finally(() => relay.close()),
      (signal) => janitor.sweep().then(() => janitor.loop.run(signal)),
      ...(docker && images
        ? [dockerUpkeep(workshop, { docker, images, machine, imageTtlMs: options.imageTtlMs })]
        : []),
    ];
  }

  /** A task on this node is reached through its runtime, which knows a way even where its address is none. */
  #dial({ ip, port, nodeName, targetRef }: Target): Promise<Duplex> {
    const { clock, node } = this.#workshop;
    const local = nodeName === node.name ? this.ledger.ofTask(targetRef?.["uid"] ?? "") : undefined;
    return within({ clock, ms: DIAL_MS, message: "it does not answer" }, (signal) =>
      local ? this.reach.connect(local, port, signal) : dial({ host: ip, port }, signal),
    );
  }

  async #rename(docker: DockerRuntime | undefined): Promise<void> {
    for (const assignment of this.ledger
      .list()
      .filter(
        ({ attempt, task, wish }) =>
          wish === "run" && attempt.state === "running" && task.spec.image !== undefined,
      )) {
      const placed = await docker?.rename(unitOf(assignment));
      if (placed !== undefined)
        this.ledger.amendRunning(assignment.key, assignment.attempt.number, { placed });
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
function metricsPort(...args: Parameters<typeof serveMetrics>): Service {
  return async (signal) => (await import("./calls/metrics-port.ts")).serveMetrics(...args)(signal);
}
