import { type Clock, exponential, sleep, systemClock } from "../../system/clock.ts";
import { messageOf } from "../../system/errors.ts";
import { scoped } from "../../system/lifetime.ts";
import { consoleLog, type Logger } from "../../system/log.ts";
import { Multimap } from "../../system/multimap.ts";
import { Wakeup } from "../../system/wakeup.ts";
import type { Kind } from "../objects/definition.ts";
import { type ApiObject, keyOf, type Ref } from "../objects/meta.ts";
import { ApiError, isApiError } from "../wire/status.ts";
import type { Client, Selection, WatchStart } from "./client.ts";

export interface InformerOptions extends Selection {
  log?: Logger;
  /** @internal */
  clock?: Clock;
  /** Hears of each failure before it is retried. Throwing ends `run` with that error. */
  onError?(error: ApiError): void;
}

/** `after` is undefined for a deletion, and `before` for a creation. */
export type ChangeHandler<T> = (after: T | undefined, before: T | undefined) => void;

const CATCH_UP_MS = 5000;

/**
 * A local copy of a kind's objects. It lists, then watches; after a break it resumes where it was,
 * and when that is too long ago it lists again and reports the differences.
 */
export class Informer<T extends ApiObject> {
  readonly #client: Pick<Client, "list" | "watch">;
  readonly #kind: Kind<T>;
  readonly #options: InformerOptions;
  readonly #clock: Clock;
  readonly #objects = new Map<string, T>();
  readonly #indexers: ChangeHandler<T>[] = [];
  readonly #handlers: ChangeHandler<T>[] = [];
  readonly #changed = new Wakeup();
  /** Undefined when a list is needed. */
  #position: WatchStart | undefined;
  #epoch: string | undefined;
  #synced = false;

  constructor(
    client: Pick<Client, "list" | "watch">,
    kind: Kind<T>,
    options: InformerOptions = {},
  ) {
    this.#client = client;
    this.#kind = kind;
    this.#options = options;
    this.#clock = options.clock ?? systemClock;
  }

  /** Whether the first list has arrived. */
  get synced(): boolean {
    return this.#synced;
  }

  /** Takes a ref, or its key: `namespace/name`. The object is shared, so never change it. */
  get(ref: Ref | string): T | undefined {
    return this.#objects.get(typeof ref === "string" ? ref : keyOf(ref));
  }

  list(): T[] {
    return Array.from(this.#objects.values());
  }

  onChange(handler: ChangeHandler<T>): void {
    this.#handlers.push(handler);
  }

  /** Returns a look-up from each of the keys that `keysOf` gives an object. Call it before `run`. */
  index(
    keysOf: (object: T) => readonly string[] | string | undefined,
  ): (key: string) => ReadonlySet<T> {
    const index = new Multimap<string, T>();
    this.#indexers.push((after, before) => {
      if (before !== undefined) {
        for (const key of [keysOf(before) ?? []].flat()) index.delete(key, before);
      }
      if (after !== undefined) {
        for (const key of [keysOf(after) ?? []].flat()) index.add(key, after);
      }
    });
    return (key) => index.get(key);
  }

  /** Resolves once the first list has arrived and `holds` is true. Rejects if `signal` aborts. */
  until(holds: () => boolean, signal?: AbortSignal): Promise<void> {
    return this.#changed.until(() => this.#synced && holds(), signal);
  }

  /**
   * Waits, for a few seconds at most, until a write of ours shows here or `holds` is true.
   * @internal
   */
  caughtUp(written: T | (() => boolean), signal: AbortSignal): Promise<void> {
    const holds =
      typeof written === "function"
        ? written
        : (): boolean =>
            Number(this.#position?.resourceVersion) >= Number(written.metadata.resourceVersion);
    if (holds()) return Promise.resolve();
    return scoped(signal, async (scope) => {
      const cancel = this.#clock.after(CATCH_UP_MS, () =>
        scope.abort(new ApiError("Conflict", `the cache of ${this.#kind.plural} is behind`)),
      );
      await this.until(holds, scope.signal).finally(cancel);
    });
  }

  /**
   * Waits, for a few seconds at most, until it has seen the change that had this resource version.
   * @internal
   */
  reached(resourceVersion: number, signal: AbortSignal): Promise<void> {
    return this.caughtUp(() => Number(this.#position?.resourceVersion) >= resourceVersion, signal);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { namespace, labelSelector, fieldSelector, log = consoleLog } = this.#options;
    const selection = { namespace, labelSelector, fieldSelector };
    let failures = 0;
    let told: string | undefined;
    while (!signal.aborted) {
      const began = this.#clock.now();
      try {
        await this.#follow(
          this.#position ?? (await this.#relist(selection, signal)),
          selection,
          signal,
        );
      } catch (error) {
        if (signal.aborted) return;
        if (!(error instanceof ApiError)) throw error;
        if (isApiError(error, "Expired")) this.#position = undefined;
        else if (this.#options.onError !== undefined) this.#options.onError(error);
        else {
          // One failure is routine. After that, each new cause is told once.
          const isNews = failures > 0 && error.message !== told;
          told = failures > 0 ? error.message : undefined;
          log[isNews ? "warn" : "debug"](
            { kind: this.#kind.plural, error: messageOf(error) },
            "a watch is broken, and will be retried",
          );
        }
      }
      failures = this.#clock.now() - began > 1000 ? 0 : failures + 1;
      if (failures > 1) await sleep(this.#clock, exponential(failures - 1, 50, 1000), signal);
    }
  }

  async #relist(selection: Selection, signal: AbortSignal): Promise<WatchStart> {
    const { items, metadata } = await this.#client.list(this.#kind, selection, { signal });
    const listed = new Map(items.map((object) => [keyOf(object.metadata), object]));
    const sameStore = this.#epoch === metadata.epoch;
    const changes: [T | undefined, T | undefined][] = [];
    for (const [key, known] of this.#objects) {
      if (listed.get(key)?.metadata.uid !== known.metadata.uid) {
        changes.push([undefined, this.#store(key, undefined)]);
      }
    }
    for (const [key, object] of listed) {
      if (
        !sameStore ||
        this.#objects.get(key)?.metadata.resourceVersion !== object.metadata.resourceVersion
      ) {
        changes.push([object, this.#store(key, object)]);
      }
    }
    // Handlers run only now, so that none of them sees a half-replaced cache.
    this.#epoch = metadata.epoch;
    this.#position = { resourceVersion: metadata.resourceVersion, epoch: metadata.epoch };
    this.#synced = true;
    for (const [after, before] of changes) {
      for (const handler of this.#handlers) handler(after, before);
    }
    this.#changed.notify();
    return this.#position;
  }

  #follow(from: WatchStart, selection: Selection, signal: AbortSignal): Promise<void> {
    return scoped(signal, async (scope) => {
      for await (const { type, object } of await this.#client.watch(this.#kind, selection, from, {
        signal: scope.signal,
      })) {
        this.#position = { resourceVersion: object.metadata.resourceVersion, epoch: from.epoch };
        if (type !== "BOOKMARK") {
          const after = type === "DELETED" ? undefined : object;
          const before = this.#store(keyOf(object.metadata), after);
          if ((after ?? before) !== undefined) {
            for (const handler of this.#handlers) handler(after, before);
          }
        }
        this.#changed.notify();
      }
    });
  }

  /** Returns what was there before. */
  #store(key: string, after: T | undefined): T | undefined {
    const before = this.#objects.get(key);
    if (after === undefined) this.#objects.delete(key);
    else this.#objects.set(key, after);
    for (const indexer of this.#indexers) indexer(after, before);
    return before;
  }
}
