import { Client } from "../../api/client/client.ts";
import { Nodes } from "../../api/objects/node.ts";
import type { Transport } from "../../api/wire/messages.ts";
import { nameSelector } from "../../api/wire/selectors.ts";
import { nodeReporter } from "../../controllers/node/agent/cluster/node-status.ts";
import { taskLoops } from "../../controllers/node/agent/task-loops.ts";
import { Caches } from "../../controllers/node/agent/caches.ts";
import { Folders } from "../../controllers/node/runtime/folders.ts";
import type { AgentContext } from "../../controllers/node/agent/context.ts";
import type { Assignment } from "../../controllers/node/state/assignment.ts";
import {
  type Persistence,
  AssignmentStore,
} from "../../controllers/node/state/assignment-store.ts";
import { informerOf } from "../../controllers/loop/context.ts";
import { runAll } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";
import { SimulatedProcess } from "./process.ts";
import type { SimulatedEngine } from "./runtime.ts";
import type { Endpoint, FaultInjector } from "./fault-injector.ts";

export const NODE_MILLICORES = 2000;

interface NodeDependencies {
  faults: FaultInjector;
  log: Logger;
  route(node: string): Transport | undefined;
  onFailure(error: unknown): void;
}

/** The agent's real loops, over a simulated engine and a disk that keeps only what was flushed. */
export class SimulatedNode {
  readonly name: string;
  readonly engine: SimulatedEngine;
  readonly agent: SimulatedProcess;
  readonly saved = new Map<string, Assignment>();
  cutOff = false;
  /** The assignments of the agent's latest life. */
  assignments: AssignmentStore | undefined;

  constructor(name: string, engine: SimulatedEngine, dependencies: NodeDependencies) {
    this.name = name;
    this.engine = engine;
    this.agent = new SimulatedProcess(
      dependencies.faults,
      (life, signal) => this.#run(dependencies, life, signal),
      dependencies.onFailure,
    );
  }

  #persistence(life: Endpoint): Persistence {
    return {
      load: () => Array.from(this.saved.values()),
      save: (changes) => {
        for (const [key, assignment] of life.up() ? changes : []) {
          if (assignment === undefined) this.saved.delete(key);
          else this.saved.set(key, assignment);
        }
      },
    };
  }

  #run(
    { faults, log, route }: NodeDependencies,
    life: Endpoint,
    signal: AbortSignal,
  ): Promise<void> {
    const { name } = this;
    const connected = (): boolean => life.up() && !this.cutOff;
    const agent: AgentContext = {
      client: new Client(faults.transport({ ...life, up: connected }, () => route(name))),
      clock: faults.clock,
      log,
      connected,
      node: { name, address: "192.0.2.1", platform: "linux/amd64" },
      assignments: new AssignmentStore(this.#persistence(life)),
      folders: new Folders("/simulated"),
      caches: new Caches("/simulated", faults.clock),
      runtimes: { docker: this.engine.runtimeFor(life) },
      apiAddress: () => Promise.reject(new Error("this is not simulated")),
      erase: async () => {},
      isSuperseded: () => false,
      hasServed: () => false,
      isRouted: () => false,
      hasOtherEndpoints: () => false,
      admitToNetwork: async () => {},
      prepareNetwork: async () => {},
    };
    this.assignments = agent.assignments;
    const { sync, localLoops } = taskLoops(agent);
    const machine = {
      totals: () => ({ cpu: NODE_MILLICORES, memory: 2 ** 30, disk: 2 ** 30, freeDisk: 2 ** 30 }),
    };
    const reporter = nodeReporter(
      agent,
      informerOf(agent, Nodes, { fieldSelector: nameSelector(name) }),
      {
        machine,
        capacity: {},
        images: async () => [],
        network: () => ({ reservedPorts: [] }),
        conditions: () => [],
      },
    );
    return runAll(signal, [(stop) => sync.run(stop), (stop) => reporter.run(stop), ...localLoops]);
  }
}
