import { createServer, type Server } from "node:net";
import type { Duplex } from "node:stream";
import { messageOf } from "../../../system/errors.ts";
import { listen } from "../../../system/listen.ts";
import { splice } from "../../../system/streams.ts";
import type { Target } from "./endpoint-cache.ts";

/** Opens a connection to one of a Service's tasks. */
export type DialTarget = (target: Target) => Promise<Duplex>;

/** Node ports for TCP, served by the agent itself where it may not ask the kernel to. */
export class PortProxies {
  readonly #dial: DialTarget;
  readonly #servers = new Map<number, Server>();
  #targets: ReadonlyMap<number, readonly Target[]> = new Map();
  #turn = 0;

  constructor(dial: DialTarget) {
    this.#dial = dial;
  }

  /** The ports that it listens on. */
  get ports(): number[] {
    return Array.from(this.#servers.keys());
  }

  /** Returns why any port could not be opened. */
  async converge(targets: ReadonlyMap<number, readonly Target[]>): Promise<string[]> {
    this.#targets = targets;
    for (const [port, server] of this.#servers) {
      if (!targets.has(port) && this.#servers.delete(port)) server.close();
    }
    const failures: string[] = [];
    for (const port of Array.from(targets.keys()).filter((each) => !this.#servers.has(each))) {
      const server = createServer(
        { allowHalfOpen: true },
        (client) => void this.#relay(client.unref(), port),
      );
      await listen(server, { host: "0.0.0.0", port }, "the Service's port").then(
        () => this.#servers.set(port, server),
        (error: unknown) => failures.push(messageOf(error)),
      );
    }
    return failures;
  }

  async #relay(client: Duplex, port: number): Promise<void> {
    client.on("error", () => client.destroy());
    const upstream = await firstAnswering(this.#targets.get(port) ?? [], this.#turn++, this.#dial);
    if (upstream === undefined) client.destroy();
    else await splice(client, upstream);
  }
}

const MAX_TRIES = 3;

/** Tries a few targets in turn, starting at `turn`. Nothing has been sent to those that fail. */
async function firstAnswering<T>(
  targets: readonly Target[],
  turn: number,
  attempt: (target: Target) => Promise<T>,
): Promise<T | undefined> {
  for (let i = 0; i < Math.min(targets.length, MAX_TRIES); i++) {
    const target = targets[(turn + i) % targets.length];
    const [outcome] = await Promise.allSettled(target === undefined ? [] : [attempt(target)]);
    if (outcome?.status === "fulfilled") return outcome.value;
  }
  return undefined;
}
