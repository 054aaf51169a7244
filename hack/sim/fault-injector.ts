import { type Store, UnavailableError } from "../../api/store/store.ts";
import type { Request, Transport } from "../../api/wire/messages.ts";
import { ApiError } from "../../api/wire/status.ts";
import { sleep } from "../../system/clock.ts";
import { seeded } from "../random.ts";
import { VirtualClock } from "./virtual-clock.ts";

const MAX_BURST = 3000;

/** A process, as far as the wires to and from it can tell. */
export interface Endpoint {
  /** False while it is dead or cut off. */
  up(): boolean;
  crash(): void;
}

/** Seeded fault injection. All of a run's randomness is drawn here. */
export class FaultInjector {
  readonly clock = new VirtualClock();
  readonly random: () => number;
  /** Faults happen only while this is set. */
  enabled = false;
  /** Some seeds are calm, and get far; others are all faults. */
  readonly #severity: number;

  readonly #onSpin: () => void;
  #burst = { at: 0, calls: 0 };

  /** `onSpin` hears of processes that keep calling while no time passes. They are then left hanging. */
  constructor(seed: number, onSpin: () => void) {
    this.#onSpin = onSpin;
    this.random = seeded(seed);
    this.#severity = this.pick([0.2, 1, 3]);
  }

  pick<T>(choices: readonly T[]): T {
    const choice = choices[Math.floor(this.random() * choices.length)];
    if (choice === undefined) throw new Error("there is nothing to pick from");
    return choice;
  }

  shouldFail(chance: number): boolean {
    return this.enabled && this.random() < chance * this.#severity;
  }

  /** Now and then a long one, which is what makes caches stale. */
  async delay(): Promise<void> {
    if (this.shouldFail(0.01)) await sleep(this.clock, this.random() * 1500);
    else if (this.shouldFail(0.2)) await sleep(this.clock, this.random() * 20);
  }

  /** One call over a bad wire. A write may be lost on its way, lose its answer, or be its sender's last act. */
  async carry<T>(
    from: Endpoint,
    writes: boolean,
    lost: () => Error,
    call: () => Promise<T>,
  ): Promise<T> {
    if (this.#burst.at !== this.clock.now()) this.#burst = { at: this.clock.now(), calls: 0 };
    if (++this.#burst.calls > MAX_BURST) return new Promise(this.#onSpin);
    const maybeCrash = (): void => {
      if (writes && this.shouldFail(0.003)) from.crash();
    };
    maybeCrash();
    if (!from.up() || this.shouldFail(0.01)) {
      return sleep(this.clock, 1).then(() => Promise.reject(lost()));
    }
    // Once sent, it arrives even if its sender dies meanwhile.
    await this.delay();
    const result = await call();
    maybeCrash();
    await this.delay();
    if (!from.up() || this.shouldFail(writes ? 0.02 : 0.005)) throw lost();
    return result;
  }

  async *stream<T>(to: Endpoint, lost: () => Error, source: AsyncIterable<T>): AsyncIterable<T> {
    for await (const item of source) {
      await this.delay();
      if (!to.up() || this.shouldFail(0.005)) throw lost();
      yield item;
    }
  }

  store(store: Store, from: Endpoint): Store {
    const lost = (): Error => new UnavailableError("simulated: the store did not answer");
    return {
      get: (key) => this.carry(from, false, lost, () => store.get(key)),
      list: (prefix, page) => this.carry(from, false, lost, () => store.list(prefix, page)),
      head: () => this.carry(from, false, lost, () => store.head()),
      write: (write) => this.carry(from, true, lost, () => store.write(write)),
      compact: (revision) => store.compact(revision),
      watch: (revision, signal) => this.stream(from, lost, store.watch(revision, signal)),
      close: () => {},
    };
  }

  /** `route` gives the transport of a server that is up, if any is. */
  transport(from: Endpoint, route: () => Transport | undefined): Transport {
    const lost = (): Error =>
      new ApiError("ServiceUnavailable", "simulated: the server did not answer");
    const send = <T>(request: Request, call: (server: Transport) => Promise<T>): Promise<T> =>
      this.carry(from, request.method !== "GET", lost, async () => {
        const server = route();
        if (server === undefined) throw await sleep(this.clock, 1).then(lost);
        return call(server);
      });
    const unused = (): Promise<never> =>
      Promise.reject(new Error("streams of bytes are not simulated"));
    return {
      json: (request) => send(request, (server) => server.json(request)),
      events: async (request) =>
        this.stream(from, lost, await send(request, (server) => server.events(request))),
      bytes: () => Promise.reject(lost()),
      upgrade: unused,
    };
  }
}
