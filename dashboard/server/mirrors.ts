import type { Client } from "../../api/client/client.ts";
import { abortable, interruptible } from "../../system/lifetime.ts";
import { Mirror } from "./mirror.ts";

/** Going from one view to the next must not mean listing everything again. */
const LINGER_MS = 60_000;

interface Shared {
  mirror: Mirror;
  /** Aborts when the mirror has stopped, with its error if it had one. */
  life: AbortController;
  users: number;
  expiry?: NodeJS.Timeout;
}

/** One mirror for each namespace that some page is looking at. */
export class Mirrors {
  readonly #client: Client;
  readonly #shared = new Map<string, Shared>();

  constructor(client: Client) {
    this.#client = client;
  }

  async use(namespace: string, work: (mirror: Mirror) => Promise<void>): Promise<void> {
    const shared = this.#shared.get(namespace) ?? this.#open(namespace);
    clearTimeout(shared.expiry);
    shared.users++;
    try {
      await interruptible(work(shared.mirror), shared.life.signal);
    } finally {
      if (--shared.users === 0)
        shared.expiry = setTimeout(() => shared.life.abort(), LINGER_MS).unref();
    }
  }

  close(): void {
    for (const { life } of this.#shared.values()) life.abort();
  }

  #open(namespace: string): Shared {
    const shared = { mirror: new Mirror(this.#client, namespace), life: abortable(), users: 0 };
    const { mirror, life } = shared;
    this.#shared.set(namespace, shared);
    life.signal.addEventListener("abort", () => this.#shared.delete(namespace));
    mirror.run(life.signal).catch((error: unknown) => life.abort(error));
    return shared;
  }
}
