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

/** One mirror for each namespace that some visitor is looking at. */
export class NamespaceCaches {
  readonly #shared = new Map<string, Shared>();

  async use(
    { id, client }: { id: string; client: Client },
    namespace: string,
    work: (cache: NamespaceCache) => Promise<void>,
  ): Promise<void> {
    const key = `${id} ${namespace}`;
    const shared = this.#shared.get(key) ?? this.#open(key, new NamespaceCache(client, namespace));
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

  #open(key: string, cache: NamespaceCache): Shared {
    const life = abortable();
    const shared = { cache, life, users: 0 };
    this.#shared.set(key, shared);
    life.signal.addEventListener("abort", () => this.#shared.delete(key));
    cache.run(life.signal).catch((error: unknown) => life.abort(error));
    return shared;
  }
}
