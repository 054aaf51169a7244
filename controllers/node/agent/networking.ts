import type { Duplex } from "node:stream";
import type { Informer } from "../../../api/client/informer.ts";
import type { Condition } from "../../../api/objects/meta.ts";
import type { Node, ReservedPort } from "../../../api/objects/node.ts";
import { selects } from "../../../api/objects/service.ts";
import type { Task } from "../../../api/objects/task.ts";
import { runtimeOf } from "../../../api/objects/task/accessors.ts";
import { VXLAN_PORT, WIREGUARD_PORT } from "../../../api/objects/well-known.ts";
import type { RouteVersions } from "../../../api/wire/node-calls.ts";
import { sleep } from "../../../system/clock.ts";
import { dial, canListenOn } from "../../../system/dial.ts";
import { runAll, scoped, withTimeout } from "../../../system/lifetime.ts";
import type { Address } from "../../../system/listen.ts";
import type { BridgeConfig } from "../network/bridge.ts";
import type { EndpointCache, Target } from "../network/endpoint-cache.ts";
import { NodeNetwork } from "../network/node-network.ts";
import { NodeZone } from "../network/node-zone.ts";
import { PolicyEnforcer } from "../policy/enforcer.ts";
import { EdgeController, type IngressSettings } from "../routes/edge-controller.ts";
import type { Attachment } from "../runtime/docker/container-config.ts";
import type { AgentState } from "../state/agent-state.ts";
import type { Assignment } from "../state/assignment.ts";
import { type AgentContext, containerRefOf } from "./context.ts";
import type { ApiRoute } from "./rpc/api-relay.ts";
import type { Caller, Docker } from "./runtimes.ts";
import type { TaskLoops } from "./task-loops.ts";

const DIAL_MS = 2000;
const EDGE_MS = 1000;
const LOOK_AT_ADDRESS_MS = 5000;

export interface NetworkSettings {
  state: AgentState;
  network: BridgeConfig["mode"];
  ingress: IngressSettings;
  /** Finds the node's address, once the machine no longer has the last one. Absent if the user chose it. */
  findAddress?(): Promise<string>;
  metrics?: Address;
  /** Set if the agent is part of a server, which listens there. */
  apiPort?: number;
  api: ApiRoute;
  /** Set for a throwaway cluster, whose process tasks start as the caller's own commands would. */
  caller?: Caller;
}

interface Parts {
  self: Informer<Node>;
  endpoints: EndpointCache;
  docker: Docker | undefined;
  tasks: TaskLoops;
  /** The node's status has changed. */
  report(): void;
}

/** A node's network, its policies and its edge, wired to each other and to its tasks. */
export class Networking {
  readonly network: NodeNetwork;
  readonly policies: PolicyEnforcer;
  readonly edge: EdgeController;
  readonly #agent: AgentContext;
  readonly #settings: NetworkSettings;
  readonly #parts: Parts;

  constructor(agent: AgentContext, settings: NetworkSettings, parts: Parts) {
    const { node, assignments } = agent;
    const { state } = settings;
    const { endpoints, report } = parts;
    const zone = new NodeZone(endpoints, assignments);
    this.#agent = agent;
    this.#settings = settings;
    this.#parts = parts;
    this.network = new NodeNetwork(agent, {
      agentId: state.id,
      folder: state.folder,
      name: node.name,
      address: () => node.address,
      mode: settings.network,
      self: parts.self,
      engine: parts.docker?.engine,
      endpoints,
      dial: this.#dial,
      zone: zone.current,
      edgeDnsPort: () => this.edge.dnsPort,
      relayPort: () => state.get("apiRelayPort"),
      ownPorts: () => this.#ownPorts(),
      rename: () => this.#renameContainers(),
      onChange: () => {
        report();
        this.policies.refresh();
        this.edge.refresh();
      },
    });
    this.policies = new PolicyEnforcer(agent, {
      name: node.name,
      state,
      assignments,
      tasks: parts.tasks.sync.tasks,
      network: this.network,
      mayManage: settings.network === "managed" && parts.docker !== undefined,
      onChange: () => {
        report();
        this.edge.refresh();
      },
    });
    this.edge = new EdgeController(agent, {
      ...settings.ingress,
      node,
      folder: state.folder,
      endsWithAgent: settings.caller !== undefined,
      api: settings.api,
      assignments,
      endpoints,
      zone,
      network: this.network,
      policies: this.policies,
      dial: this.#dial,
      onChange: () => {
        report();
        this.network.refresh();
      },
    });
  }

  get conditions(): Condition[] {
    return [...this.network.conditions, ...this.edge.conditions];
  }

  get status(): Pick<Node["status"], "reservedPorts" | "enforcesPolicies" | "wireguard"> {
    return {
      reservedPorts: [...this.#ownPorts(), ...this.network.portsInUse],
      enforcesPolicies: this.policies.canEnforce,
      wireguard: this.network.tunnels.status,
    };
  }

  /** Those that other machines have to reach. */
  portsForOthers(): ReservedPort[] {
    const { peers, isEncrypted } = this.network.tunnels.plan;
    const tunnel = peers.length > 0 && (isEncrypted ? WIREGUARD_PORT : VXLAN_PORT);
    return this.#ownPorts().filter(({ use, port, idle }) =>
      use === "Tunnel" ? port === tunnel : use !== "Metrics" && !idle,
    );
  }

  run(signal: AbortSignal): Promise<void> {
    return runAll(signal, [
      (stop) => this.network.run(stop),
      (stop) => this.policies.run(stop),
      (stop) => this.edge.run(stop),
      (stop) => this.#followAddress(stop),
    ]);
  }

  /** The edge goes by the policies, so those come first. */
  async catchUp(versions: RouteVersions, signal: AbortSignal): Promise<void> {
    await this.policies.catchUp(versions.policies, signal);
    await Promise.all([
      this.edge.catchUp(versions, signal),
      this.network.catchUp(versions, signal),
    ]);
  }

  async attach(task: Task): Promise<Attachment> {
    return { ...(await this.network.attach(task)), address: this.policies.addressFor(task) };
  }

  /** Runs before each start of a task's containers. */
  async prepare(assignment: Assignment, signal: AbortSignal): Promise<void> {
    await this.policies.prepare(assignment, signal);
    // The relay may have only just got its port, which the machine's firewall has to let through.
    if (assignment.task.spec.injectApiToken && assignment.task.spec.image) {
      await this.network.sync();
    }
    const mayAskOwnName = this.#parts.endpoints.services
      .list()
      .some((service) => service.spec.stableIP !== undefined && selects(service, assignment.task));
    if (!mayAskOwnName) return;
    await scoped(signal, (scope) =>
      Promise.race([this.edge.sync(), sleep(this.#agent.clock, EDGE_MS, scope.signal)]),
    );
  }

  async #followAddress(signal: AbortSignal): Promise<void> {
    const { clock, log, node } = this.#agent;
    const { findAddress } = this.#settings;
    while (findAddress !== undefined && !signal.aborted) {
      await sleep(clock, LOOK_AT_ADDRESS_MS, signal);
      if (!node.address.startsWith("127.") && (await canListenOn(node.address))) continue;
      const address = await findAddress();
      if (address === node.address || address.startsWith("127.")) continue;
      log.info({ address }, "the node's address has changed");
      node.address = address;
      this.#parts.report();
      this.network.refresh();
    }
  }

  #ownPorts(): ReservedPort[] {
    const { apiPort = 0, metrics } = this.#settings;
    const ports: ReservedPort[] = [
      { port: apiPort, protocol: "TCP", use: "API" },
      { port: metrics?.port ?? 0, protocol: "TCP", use: "Metrics" },
      { port: VXLAN_PORT, protocol: "UDP", use: "Tunnel" },
      { port: WIREGUARD_PORT, protocol: "UDP", use: "Tunnel" },
      ...this.edge.ports,
    ];
    const { hasWireguard } = this.network.tunnels.plan;
    return ports.filter(({ port }) => port > 0 && (port !== WIREGUARD_PORT || hasWireguard));
  }

  /** A task on this node is reached through its runtime, which knows a way even where its address is none. */
  readonly #dial = ({ ip, port, nodeName, targetRef }: Target): Promise<Duplex> => {
    const { clock, node, assignments } = this.#agent;
    const local = nodeName === node.name ? assignments.ofTask(targetRef?.["uid"] ?? "") : undefined;
    const { access } = this.#parts.tasks;
    return withTimeout({ clock, ms: DIAL_MS, message: "it does not answer" }, (signal) =>
      local ? access.connect(local, port, signal) : dial({ host: ip, port }, signal),
    );
  };

  async #renameContainers(): Promise<void> {
    const { assignments } = this.#agent;
    for (const assignment of assignments.list()) {
      const { key, attempt, task, desiredState } = assignment;
      if (desiredState !== "run" || attempt.state !== "running") continue;
      if (runtimeOf(task.spec) !== "docker") continue;
      const placed = await this.#parts.docker?.runtime.rename(containerRefOf(assignment));
      if (placed === undefined) continue;
      assignments.amendRunning(key, attempt.number, { placed });
      this.edge.refresh();
    }
  }
}
