import type { Client } from "../../api/client/client.ts";
import { Informer } from "../../api/client/informer.ts";
import { SNAPSHOT_KINDS } from "../../api/diagnosis/examiners.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { Events } from "../../api/objects/event.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { ApiError, isApiError } from "../../api/wire/status.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import { runAll } from "../../system/lifetime.ts";
import { ClusterSnapshot } from "../../api/diagnosis/snapshot.ts";
import { rightsIn } from "./actions.ts";

const RETRY_MS = 1000;

/** A live copy of as much of one namespace as the user may read. */
export class NamespaceCache {
  readonly namespace: string;
  /** Called after each change. */
  readonly listeners = new Set<() => void>();
  readonly #client: Client;
  readonly #informers = new Map<Kind, Informer<ApiObject>>();
  /** The last error of each watch that is down. */
  readonly #broken = new Map<Kind, string>();
  #rights: ReadonlySet<string> | undefined;

  constructor(client: Client, namespace: string) {
    this.#client = client;
    this.namespace = namespace;
    for (const kind of [...SNAPSHOT_KINDS, Events, Namespaces]) {
      this.#informers.set(kind, this.#informerOf(kind));
    }
  }

  get outage(): string | undefined {
    return Array.from(this.#broken.values())[0];
  }

  get rights(): ReadonlySet<string> | undefined {
    return this.#rights;
  }

  /** Undefined until all of it has arrived. */
  snapshot(): ClusterSnapshot | undefined {
    const informers = Array.from(this.#informers);
    if (!informers.every(([, informer]) => informer.synced)) return undefined;
    return new ClusterSnapshot(
      informers.map(([kind, informer]) => [kind, informer.list()]),
      Date.now(),
    );
  }

  run(signal: AbortSignal): Promise<void> {
    return runAll(signal, [
      (stop) => this.#learnRights(stop),
      ...Array.from(this.#informers, ([kind, informer]) => async (stop: AbortSignal) => {
        try {
          await informer.run(stop);
        } catch (error) {
          if (!isApiError(error, "Forbidden")) throw error;
          this.#informers.delete(kind);
          this.#broken.delete(kind);
          this.#changed();
        }
      }),
    ]);
  }

  #informerOf(kind: Kind): Informer<ApiObject> {
    const client = this.#client;
    // An informer tells of its failures, but only a watch that opens shows that they are over.
    const noticing: Pick<Client, "list" | "watch"> = {
      list: (...args) => client.list(...args),
      watch: async (...args) => {
        const events = await client.watch(...args);
        this.#broken.delete(kind);
        this.#changed();
        return events;
      },
    };
    const informer = new Informer(noticing, kind, {
      namespace: this.namespace,
      onError: (error) => {
        if (isApiError(error, "Forbidden")) throw error;
        this.#broken.set(kind, error.message);
        this.#changed();
      },
    });
    informer.onChange(() => this.#changed());
    return informer;
  }

  async #learnRights(signal: AbortSignal): Promise<void> {
    while (this.#rights === undefined && !signal.aborted) {
      try {
        this.#rights = await rightsIn(this.#client, this.namespace, signal);
        this.#changed();
      } catch (error) {
        // The watches fail in the same way, and report it.
        if (!(error instanceof ApiError)) throw error;
        await sleep(systemClock, RETRY_MS, signal);
      }
    }
  }

  #changed(): void {
    for (const listener of this.listeners) listener();
  }
}
