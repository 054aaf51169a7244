// The simulation: real servers, loops and agents on a virtual clock, under seeded faults.

import { Client } from "../../api/client/client.ts";
import { ApiServer } from "../../api/server/server.ts";
import type { Transport } from "../../api/wire/messages.ts";
import { HEARTBEATS_PATH, JOIN_PATH } from "../../api/wire/node-calls.ts";
import { ApiError } from "../../api/wire/status.ts";
import { LOOP_NAMES } from "../../controllers/cluster/loop-names.ts";
import { clusterLoops } from "../../controllers/cluster/loops.ts";
import { messageOf } from "../../system/errors.ts";
import { interruptible, scoped, withBackground } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";
import { deploy, deployer, unsettledReleases } from "./deployer.ts";
import { Invariants } from "./invariants.ts";
import { MemoryStore } from "./memory-store.ts";
import { SimulatedNode } from "./node.ts";
import { SimulatedProcess } from "./process.ts";
import { SimulatedEngine } from "./runtime.ts";
import { user } from "./user.ts";
import { type Endpoint, FaultInjector } from "./fault-injector.ts";

const NODES = ["n1", "n2", "n3"];
const FAULTS_MS = 20_000;
const SETTLE_MS = 300_000;
const QUIET_MS = 6000;
const GRACE_MS = 4000;
/** In one seed of so many, the user does nothing but deploy. */
const DEPLOYS_EVERY = 5;

export interface Report {
  violations: string[];
  fingerprint: string;
  writes: number;
  starts: number;
}

/** Two API servers and two sets of loops on one store, three nodes, a user who keeps making changes, and injected faults. */
export class World {
  readonly #faults: FaultInjector;
  readonly #invariants = new Invariants(() => this.#nodes);
  readonly #store: MemoryStore;
  readonly #servers = new Map<ApiServer, AbortSignal>();
  readonly #processes: SimulatedProcess[] = [];
  readonly #log: Logger;
  readonly #deploys: boolean;
  #nodes: SimulatedNode[] = [];

  /** `trace` is told of every write and fault. */
  constructor(seed: number, trace?: (line: string) => void) {
    this.#deploys = seed % DEPLOYS_EVERY === 0;
    this.#faults = new FaultInjector(seed, () =>
      this.#invariants.violations.push("a loop spins without rest"),
    );
    const say = (line: string): void =>
      trace?.(`${(this.#faults.clock.now() / 1000).toFixed(3)} ${line}`);
    const write = (fields: object, message: string): void =>
      trace && say(`${message} ${JSON.stringify(fields)}`);
    this.#log = {
      debug: write,
      info: write,
      warn: write,
      error: (fields, message) => this.#fail(new Error(`${message} ${JSON.stringify(fields)}`)),
      child: () => this.#log,
    };
    this.#store = new MemoryStore((change) => {
      if (trace !== undefined && !change.key.includes("/leases.")) {
        say(`${change.key} ${change.value ?? "deleted"}`);
      }
      this.#invariants.committed(change);
    });
  }

  async run(): Promise<Report> {
    const faults = this.#faults;
    const invariants = this.#invariants;
    const broken = (): boolean => invariants.violations.length > 0;
    await this.#boot();

    const client = new Client(
      faults.transport({ up: () => true, crash: () => {} }, () => this.#route()),
    );
    if (this.#deploys) {
      deploy(client).catch((error: unknown) => this.#fail(error));
      await faults.clock.advance(5000, broken);
    }

    faults.enabled = true;
    const change = (this.#deploys ? deployer : user)(client, faults, invariants);
    const unsettled = (): string[] => [...invariants.unsettled(), ...unsettledReleases(invariants)];
    for (
      const end = faults.clock.now() + FAULTS_MS;
      faults.clock.now() < end && !broken();
      await faults.clock.advance(faults.random() * 1200, broken)
    ) {
      change().catch((error: unknown) => error instanceof ApiError || this.#fail(error));
      if (faults.shouldFail(0.15)) this.#strike();
      invariants.checkReadiness(faults.clock.now());
    }
    faults.enabled = false;

    // Quiet means settled, and then no write at all.
    let quietMs = 0;
    for (let waited = 0; waited < SETTLE_MS && quietMs < QUIET_MS && !broken(); waited += 1000) {
      const { writes } = invariants;
      await faults.clock.advance(1000, broken);
      quietMs = invariants.writes === writes && unsettled().length === 0 ? quietMs + 1000 : 0;
    }
    if (quietMs < QUIET_MS && !broken()) {
      invariants.violations.push(`the cluster never went quiet: ${unsettled().join("; ")}`);
    }
    return {
      violations: invariants.violations,
      fingerprint: invariants.fingerprint,
      writes: invariants.writes,
      starts: invariants.starts,
    };
  }

  async #boot(): Promise<void> {
    const faults = this.#faults;
    const onFailure = (error: unknown): void => this.#fail(error);
    for (const main of [this.#serve, this.#serve, this.#control("one"), this.#control("two")]) {
      this.#processes.push(new SimulatedProcess(faults, main, onFailure));
      await faults.clock.advance(10);
    }
    for (const name of NODES) {
      await this.#route()?.json({
        method: "POST",
        path: JOIN_PATH,
        body: { name, identity: name.repeat(16) },
      });
    }
    const dependencies = {
      faults,
      log: this.#log,
      route: (node: string) => this.#route(node),
      onFailure,
    };
    this.#nodes = NODES.map(
      (name) =>
        new SimulatedNode(
          name,
          new SimulatedEngine(faults, (container) => this.#invariants.started(container)),
          dependencies,
        ),
    );
    await faults.clock.advance(100);
  }

  readonly #serve = async (life: Endpoint, signal: AbortSignal): Promise<void> => {
    const faults = this.#faults;
    const hex = (): string =>
      Math.floor(faults.random() * 2 ** 32)
        .toString(16)
        .padStart(8, "0");
    const server = await ApiServer.open({
      store: faults.store(this.#store, life),
      dataDir: "/simulated",
      clock: faults.clock,
      log: this.#log,
      private: true,
      compactEveryMs: 7000,
      newUid: () => `${hex()}-${hex()}`,
    });
    await withBackground([server.run], signal, async (stop) => {
      await server.seed();
      this.#servers.set(server, stop);
      await interruptible(new Promise(() => {}), stop);
    });
  };

  #control(identity: string) {
    return (life: Endpoint, signal: AbortSignal): Promise<void> => {
      const context = {
        client: new Client(this.#faults.transport(life, () => this.#route())),
        clock: this.#faults.clock,
        log: this.#log,
      };
      return clusterLoops(context, {
        names: LOOP_NAMES,
        identity,
        leaseSeconds: () => 4,
        nodeGraceMs: GRACE_MS,
      })(signal);
    };
  }

  /** Any server that is up. Its calls end when it dies, and it has heard from every node that could reach it. */
  #route(node?: string): Transport | undefined {
    const up = Array.from(this.#servers).filter(([, signal]) => !signal.aborted);
    if (up.length === 0) return undefined;
    const [server, alive] = this.#faults.pick(up);
    const transport = server.transport(node);
    const heartbeats = (): object => ({
      items: this.#nodes
        .filter(({ agent, cutOff }) => agent.alive && !cutOff)
        .map(({ name }) => ({ node: name, silentMs: 0 })),
    });
    return {
      ...transport,
      json: async (request) =>
        request.path === HEARTBEATS_PATH ? heartbeats() : transport.json(request),
      events: async (request) => untilDeath(alive, await transport.events(request)),
    };
  }

  #strike(): void {
    const faults = this.#faults;
    const node = faults.pick(this.#nodes);
    const forMs = faults.random() * 3 * GRACE_MS;
    const choices = {
      "a process crashes": () => faults.pick(this.#processes).crash(forMs),
      [`${node.name}'s agent crashes`]: () => node.agent.crash(forMs),
      [`${node.name} loses power`]: () => [node.agent.crash(forMs), node.engine.killAll()],
      [`${node.name}'s engine stops`]: () => this.#stopEngine(node, forMs),
      [`a probed container on ${node.name} hangs`]: () => {
        const probed = Array.from(node.engine.containers.values()).filter(
          ({ ref }) => ref.task.spec.livenessProbe,
        );
        if (probed.length > 0) faults.pick(probed).hung = true;
      },
      [`${node.name} is cut off`]: () => [
        (node.cutOff = true),
        faults.clock.after(forMs, () => (node.cutOff = false)),
      ],
    };
    const [name, fault] = faults.pick(Object.entries(choices));
    this.#log.info({ forMs }, name);
    fault();
  }

  #stopEngine({ engine }: SimulatedNode, forMs: number): void {
    engine.down = true;
    engine.killAll();
    this.#faults.clock.after(forMs, () => (engine.down = false));
  }

  #fail(error: unknown): void {
    this.#invariants.violations.push(
      `a process failed: ${error instanceof Error ? error.stack : messageOf(error)}`,
    );
  }
}

async function* untilDeath<T>(alive: AbortSignal, source: AsyncIterable<T>): AsyncIterable<T> {
  const items = source[Symbol.asyncIterator]();
  for (;;) {
    const next = await scoped(alive, (scope) => interruptible(items.next(), scope.signal)).catch(
      (error: unknown) => {
        throw alive.aborted
          ? new ApiError("ServiceUnavailable", "simulated: the server has died")
          : error;
      },
    );
    if (next.done === true) return;
    yield next.value;
  }
}
