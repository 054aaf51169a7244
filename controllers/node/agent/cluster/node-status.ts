import { hostname, release } from "node:os";
import type { Informer } from "../../../../api/client/informer.ts";
import { type Condition, withCondition } from "../../../../api/objects/meta.ts";
import { AGENT_LEVEL, allocatableOf, type Node, Nodes } from "../../../../api/objects/node.ts";
import { timestamp } from "../../../../system/clock.ts";
import { sameJson } from "../../../../system/json.ts";
import { VERSION } from "../../../../system/version.ts";
import { RuntimeDown } from "../../runtime/actions.ts";
import { type Result, Reconciler } from "../../../loop/reconciler.ts";
import type { EngineFacts } from "../../runtime/docker/engine.ts";
import { which } from "../../runtime/process/programs.ts";
import type { AgentContext } from "../context.ts";
import type { Machine } from "./machine.ts";

const LOOK_EVERY_MS = 3000;
const DEFAULT_TASKS = 250;

export interface NodeFacts {
  machine: Pick<Machine, "totals"> & Partial<Pick<Machine, "gpus">>;
  /** Docker has less than the machine if it runs in a virtual one. */
  engine?(): Promise<EngineFacts | undefined>;
  /** Overrides for `cpu`, `memory`, `disk`, `gpus` and `tasks`, as quantities. */
  capacity: Record<string, string>;
  images(): Promise<string[]>;
  network(): Pick<Node["status"], "reservedPorts" | "enforcesPolicies" | "wireguard">;
  /** Undefined while that is not known. */
  unclaimedFolders?(): Node["status"]["unclaimedFolders"];
  /** What the node's other loops have to say. */
  conditions(): Condition[];
}

/** Keeps this node's status true. It writes only when something has changed. */
export function nodeReporter(
  agent: AgentContext,
  self: Informer<Node>,
  facts: NodeFacts,
): Reconciler {
  const {
    client,
    clock,
    runtimes,
    node: { name },
  } = agent;

  async function dockerCondition(): Promise<Condition | undefined> {
    try {
      return await runtimes.docker?.check().then(() => ({ type: "DockerReady", status: "True" }));
    } catch (error) {
      if (!(error instanceof RuntimeDown)) throw error;
      return {
        type: "DockerReady",
        status: "False",
        reason: "Unreachable",
        message: error.message,
      };
    }
  }

  async function reconcile(): Promise<Result> {
    const docker = await dockerCondition();
    const images = docker?.status === "True" ? await facts.images() : [];
    const engine = docker?.status === "True" ? await facts.engine?.() : undefined;
    const node = self.get(name);
    if (node === undefined || !agent.connected()) return { againInMs: LOOK_EVERY_MS };

    const own: Condition[] = [
      { type: "Ready", status: "True", reason: "AgentConnected" },
      ...(docker ? [docker] : []),
      ...limitsCondition(engine),
      ...facts.conditions(),
    ];
    const unclaimed = facts.unclaimedFolders?.() ?? node.status.unclaimedFolders;
    const status: Node["status"] = {
      ...sizeOf(node, facts, engine),
      agentLevel: AGENT_LEVEL,
      programs: ["git"].filter((program) => which(program, process.env["PATH"]) !== undefined),
      runtimes: [
        ...(docker?.status === "True" ? ["docker" as const] : []),
        ...(runtimes.process ? ["process" as const] : []),
      ],
      conditions: own.flatMap((condition) =>
        withCondition(node.status.conditions, condition, timestamp(clock)).filter(
          ({ type }) => type === condition.type,
        ),
      ),
      addresses: [
        { type: "InternalIP", address: agent.node.address },
        { type: "Hostname", address: hostname() },
      ],
      images: images.map((image) => ({ names: [image] })),
      ...networkStatusOf(node, facts),
      unclaimedFolders: unclaimed?.length ? unclaimed : undefined,
      nodeInfo: {
        kubeletVersion: `orchctl ${VERSION}`,
        operatingSystem: process.platform,
        architecture: process.arch,
        kernelVersion: release(),
      },
    };
    if (!sameJson(status, node.status)) await client.updateStatus(Nodes, node, status);
    return { againInMs: LOOK_EVERY_MS };
  }

  return new Reconciler({ ...agent, maxBackoffMs: 1000, reconcile }).watch(self);
}

function limitsCondition(engine: EngineFacts | undefined): Condition[] {
  if (!engine?.ignoredLimits.length) return [];
  const message = `Docker ignores limits on ${engine.ignoredLimits.join(" and ")}, since its kernel offers no cgroup controller for them`;
  return [{ type: "LimitsEnforced", status: "False", reason: "NoController", message }];
}

/** What a restarted agent has yet to find out stays as it was: others would drop a node that lost its key. */
function networkStatusOf(
  { spec, status }: Node,
  facts: NodeFacts,
): ReturnType<NodeFacts["network"]> {
  const { reservedPorts, enforcesPolicies, wireguard } = facts.network();
  return {
    reservedPorts,
    enforcesPolicies: enforcesPolicies ?? status.enforcesPolicies,
    wireguard: wireguard ?? (spec?.encryption && status.wireguard),
  };
}

function sizeOf(
  node: Node,
  { machine, capacity: given }: NodeFacts,
  engine: { cpus: number; memory: number } = { cpus: Infinity, memory: Infinity },
): Pick<Node["status"], "capacity" | "allocatable"> {
  const { cpu, memory, disk, freeDisk } = machine.totals();
  const gpus = machine.gpus?.() ?? 0;
  const mebibytes = (size: number): string => `${Math.floor(size / 2 ** 20)}Mi`;
  const { disk: givenDisk, ...others } = given;
  const capacity = {
    cpu: String(Math.min(cpu / 1000, engine.cpus)),
    memory: mebibytes(Math.min(memory, engine.memory)),
    ...(gpus > 0 && { gpus: String(gpus) }),
    tasks: String(DEFAULT_TASKS),
    ...others,
    "ephemeral-storage": givenDisk ?? mebibytes(disk),
  };
  // Tasks can have the disk that is free. That moves all the time, so only a large move is reported.
  const reported = allocatableOf(node).disk;
  const usable =
    givenDisk ?? mebibytes(Math.abs(freeDisk - reported) > reported / 10 ? freeDisk : reported);
  return { capacity, allocatable: { ...capacity, "ephemeral-storage": usable } };
}
