import type { Client } from "../../api/client/client.ts";
import { abortable, interruptible } from "../../system/lifetime.ts";
import { NamespaceCache } from "./namespace-cache.ts";

/** Going from one view to the next must not mean listing everything again. */
const LINGER_MS = 60_000;

interface Shared {
  cache: NamespaceCache;
  /** Aborts when the mirror has stopped, with its error if it had one. */
  life: AbortController;
  users: number;
  expiry?: NodeJS.Timeout;
}

/** One mirror for each namespace that some page is looking at. */
export class NamespaceCaches {
  readonly #client: Client;
  readonly #shared = new Map<string, Shared>();

  constructor(client: Client) {
    this.#client = client;
  }

  async use(namespace: string, work: (cache: NamespaceCache) => Promise<void>): Promise<void> {
    const shared = this.#shared.get(namespace) ?? this.#open(namespace);
    clearTimeout(shared.expiry);
    shared.users++;
    try {
      await interruptible(work(shared.cache), shared.life.signal);
    } finally {
      if (--shared.users === 0) {
        shared.expiry = setTimeout(() => shared.life.abort(), LINGER_MS).unref();
      }
    }
  }

  close(): void {
    for (const { life } of this.#shared.values()) life.abort();
  }

  #open(namespace: string): Shared {
    const shared = {
      cache: new NamespaceCache(this.#client, namespace),
      life: abortable(),
      users: 0,
    };
    const { cache, life } = shared;
    this.#shared.set(namespace, shared);
    life.signal.addEventListener("abort", () => this.#shared.delete(namespace));
    cache.run(life.signal).catch((error: unknown) => life.abort(error));
    return shared;
  }
}
