import { Client } from "../../api/client/client.ts";
import { Nodes } from "../../api/objects/node.ts";
import type { Transport } from "../../api/wire/messages.ts";
import { nameSelector } from "../../api/wire/selectors.ts";
import { Janitor } from "../../controllers/node/agent/attempt/janitor.ts";
import { Runner } from "../../controllers/node/agent/attempt/runner.ts";
import { reachOf } from "../../controllers/node/agent/calls/reach.ts";
import { nodeReporter } from "../../controllers/node/agent/cluster/node-status.ts";
import { TaskSync } from "../../controllers/node/agent/cluster/task-sync.ts";
import { Folders } from "../../controllers/node/runtime/folders.ts";
import { Readers } from "../../controllers/node/agent/output/logs.ts";
import type { Workshop } from "../../controllers/node/agent/workshop.ts";
import type { Assignment } from "../../controllers/node/state/assignment.ts";
import { type Journal, Ledger } from "../../controllers/node/state/ledger.ts";
import { informerOf } from "../../controllers/loop/context.ts";
import { prober } from "../../controllers/node/prober/prober.ts";
import { restartController } from "../../controllers/node/restart/restart.ts";
import { together } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";
import { SimulatedProcess } from "./process.ts";
import type { SimulatedEngine } from "./runtime.ts";
import type { Endpoint, Weather } from "./weather.ts";

export const NODE_MILLICORES = 2000;

interface Surroundings {
  weather: Weather;
  log: Logger;
  route(node: string): Transport | undefined;
  onFailure(error: unknown): void;
}

/** The agent's real loops and ledger, over a simulated engine and a journal that keeps only what was flushed. */
export class SimulatedNode {
  readonly name: string;
  readonly engine: SimulatedEngine;
  readonly agent: SimulatedProcess;
  readonly saved = new Map<string, Assignment>();
  cutOff = false;
  /** The ledger of the agent's latest life. */
  ledger: Ledger | undefined;

  constructor(name: string, engine: SimulatedEngine, surroundings: Surroundings) {
    this.name = name;
    this.engine = engine;
    this.agent = new SimulatedProcess(
      surroundings.weather,
      (life, signal) => this.#run(surroundings, life, signal),
      surroundings.onFailure,
    );
  }

  #journal(life: Endpoint): Journal {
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

  #run({ weather, log, route }: Surroundings, life: Endpoint, signal: AbortSignal): Promise<void> {
    const { name } = this;
    const connected = (): boolean => life.up() && !this.cutOff;
    const workshop: Workshop = {
      client: new Client(weather.transport({ ...life, up: connected }, () => route(name))),
      clock: weather.clock,
      log,
      connected,
      node: { name, address: "192.0.2.1" },
      ledger: new Ledger(this.#journal(life)),
      folders: new Folders("/simulated"),
      runtimes: { docker: this.engine.runtimeFor(life) },
      apiAddress: () => Promise.reject(new Error("this is not simulated")),
      erase: async () => {},
      hasServed: () => false,
    };
    this.ledger = workshop.ledger;
    const sync = new TaskSync(workshop);
    const janitor = new Janitor(workshop, new Readers(), sync);
    sync.onSeen.add((key) => janitor.loop.enqueue(key));
    const machine = {
      totals: () => ({ cpu: NODE_MILLICORES, memory: 2 ** 30, disk: 2 ** 30, freeDisk: 2 ** 30 }),
    };
    const reporter = nodeReporter(
      workshop,
      informerOf(workshop, Nodes, { fieldSelector: nameSelector(name) }),
      {
        machine,
        capacity: {},
        images: async () => [],
        reservedPorts: () => [],
        conditions: () => [],
      },
    );
    const loops = [sync, janitor.loop, reporter, new Runner(workshop, reachOf(workshop)).loop];
    return together(signal, [
      ...loops.map((loop) => (stop: AbortSignal) => loop.run(stop)),
      prober({ ...workshop, reach: reachOf(workshop) }),
      restartController(workshop),
    ]);
  }
}
