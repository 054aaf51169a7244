import { createServer, type Server } from "node:net";
import { type Address, listen } from "../../../system/listen.ts";
import { splice } from "../../../system/streams.ts";
import type { Target } from "../network/endpoint-cache.ts";
import type { DialTarget } from "../network/port-proxies.ts";

const LOOPBACK = "127.0.0.1";

function keyOf({ ip, port, targetRef }: Target): string {
  return `${targetRef?.["uid"]} ${ip}:${port}`;
}

/**
 * Where containers' addresses are out of this machine's reach, as under Docker Desktop, only the runtime
 * knows a way to them. The edge then connects to a port of the agent's, one for each task.
 */
export class Relays {
  readonly #dial: DialTarget;
  readonly #open = new Map<string, { server: Server; port: number }>();

  constructor(dial: DialTarget) {
    this.#dial = dial;
  }

  addressOf(target: Target): Address | undefined {
    const port = this.#open.get(keyOf(target))?.port;
    return port === undefined ? undefined : { host: LOOPBACK, port };
  }

  /** Returns whether it has opened any. */
  async converge(targets: readonly Target[]): Promise<boolean> {
    const wanted = new Map(targets.map((target) => [keyOf(target), target]));
    for (const [key, { server }] of this.#open) {
      if (!wanted.has(key) && this.#open.delete(key)) server.close();
    }
    const missing = Array.from(wanted).filter(([key]) => !this.#open.has(key));
    for (const [key, target] of missing) {
      const server = createServer({ allowHalfOpen: true }, (client) => {
        client.unref().on("error", () => client.destroy());
        this.#dial(target).then(
          (task) => splice(client, task),
          () => client.destroy(),
        );
      });
      this.#open.set(key, { server, port: await listen(server, { host: LOOPBACK, port: 0 }, "") });
    }
    return missing.length > 0;
  }
}
