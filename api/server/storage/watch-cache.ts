// This folder is what lies between the store's rows and objects: the cache, watches, encryption, blobs, backups
// and restores.

import { type Clock, sleep } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { textAt, unsafeCast } from "../../../system/json.ts";
import { scoped } from "../../../system/lifetime.ts";
import type { Logger } from "../../../system/log.ts";
import { Multimap } from "../../../system/multimap.ts";
import { coalesced } from "../../../system/wakeup.ts";
import { type Kind, resourceOf } from "../../objects/definition.ts";
import { type ApiObject, keyOf, type Ref } from "../../objects/meta.ts";
import {
  type Change,
  CompactedError,
  type Entry,
  scan,
  type Store,
  UnavailableError,
} from "../../store/store.ts";
import { ApiError } from "../../wire/status.ts";
import { RECORD_KEY } from "./cluster-record.ts";
import { type Codec, parseStoreKey, storeKey } from "./codec.ts";
import { History, type Transition } from "./history.ts";

const CATCH_UP_MS = 5000;
const NONE: ReadonlyMap<string, ApiObject> = new Map();

export interface CacheListener {
  changed(transition: Transition): void;
  /** The cache was loaded afresh, so changes may have been missed. */
  reloaded(): void;
  /** `lostWrites` has just been set. No change that follows from the loss has been reported yet. */
  invalidated?(): void;
}

export function nodeOf(object: ApiObject | undefined): string | undefined {
  return textAt(object, "status", "nodeName");
}

/** Every object in the store, kept current by one watch. Its objects are shared: never change one. */
export class WatchCache {
  readonly history = new History();
  readonly listeners = new Set<CacheListener>();
  /** Rows that cannot be read, with their revisions, by store key. They are left out of everything else. */
  readonly damaged = new Map<string, number>();
  /** Set for good once the store has gone back, or been emptied or replaced, under this server. */
  lostWrites = false;
  readonly #store: Store;
  readonly #codec: Codec;
  readonly #clock: Clock;
  readonly #log: Logger;
  /** Callers of `reach`, with the revision that each waits for. */
  readonly #waiting = new Map<() => void, number>();
  #objects = new Map<string, Map<string, ApiObject>>();
  /** Keyed by `RESOURCE/NODE`. */
  #byNode = new Multimap<string, ApiObject>();
  #revision = 0;
  /** The store's head can never be below this. It can be below a deletion, made while the store was full. */
  #highestPut = 0;
  /** The revision of the cluster's record, which no running server ever changes. */
  #recordRevision: number | undefined;
  #stopWatch: (() => void) | undefined;

  constructor(parts: { store: Store; codec: Codec; clock: Clock; log: Logger }) {
    this.#store = parts.store;
    this.#codec = parts.codec;
    this.#clock = parts.clock;
    this.#log = parts.log;
  }

  get revision(): number {
    return this.#revision;
  }

  get<T extends ApiObject>(kind: Kind<T>, ref: Ref): T | undefined {
    return unsafeCast<T | undefined>(
      this.all(resourceOf(kind)).get(keyOf(kind.namespaced ? ref : { name: ref.name })),
    );
  }

  list<T extends ApiObject>(kind: Kind<T>, namespace?: string): T[] {
    const objects = unsafeCast<T[]>(Array.from(this.all(resourceOf(kind)).values()));
    return namespace === undefined
      ? objects
      : objects.filter(({ metadata }) => metadata.namespace === namespace);
  }

  /** Refuses to pass a damaged object off as a missing one, whose dependents would be collected. */
  assertIntact(kind: Kind, ref: Ref): void {
    const [resource, key] = [resourceOf(kind), keyOf(ref)];
    if (this.damaged.has(storeKey(resource, key))) {
      throw new ApiError("StorageReadError", describeDamage(resource, key));
    }
  }

  onNode<T extends ApiObject>(kind: Kind<T>, node: string): T[] {
    return unsafeCast<T[]>(Array.from(this.#byNode.get(`${resourceOf(kind)}/${node}`)));
  }

  all(resource: string): ReadonlyMap<string, ApiObject> {
    return this.#objects.get(resource) ?? NONE;
  }

  resources(): Iterable<[string, ReadonlyMap<string, ApiObject>]> {
    return this.#objects.entries();
  }

  /** Resolves once the cache holds every write that any server had acknowledged before the call. */
  readonly sync: () => Promise<void> = coalesced(async () => {
    await this.reach(await this.#readHead());
  });

  reach(revision: number): Promise<void> {
    if (this.#revision >= revision) return Promise.resolve();
    return new Promise((resolve, reject) => {
      const cancel = this.#clock.after(CATCH_UP_MS, () => {
        this.#waiting.delete(arrive);
        this.#stopWatch?.();
        reject(new UnavailableError("this server has fallen behind the store"));
      });
      const arrive = (): void => {
        cancel();
        resolve();
      };
      this.#waiting.set(arrive, revision);
    });
  }

  async load(): Promise<void> {
    // Each page is decoded as it comes, so that the store is never in memory twice.
    const rows: { key: string; revision: number; object: ApiObject | undefined }[] = [];
    const revision = await scan(this.#store, "", (entry) =>
      rows.push({ key: entry.key, revision: entry.revision, object: this.#decode(entry) }),
    );
    const recordRevision = rows.find(({ key }) => key === RECORD_KEY)?.revision;
    this.#recordRevision ??= recordRevision;
    if (recordRevision !== this.#recordRevision) this.#distrust();
    this.#objects = new Map();
    this.#byNode = new Multimap();
    this.damaged.clear();
    for (const row of rows) this.#put(row.key, row.revision, row.object ?? "damaged");
    this.#revision = revision;
    this.#highestPut = rows.reduce((highest, row) => Math.max(highest, row.revision), 0);
    this.history.reset(revision);
    for (const listener of this.listeners) listener.reloaded();
    this.#releaseWaiting();
  }

  /** Follows the store. Call `load` first. */
  async run(signal: AbortSignal): Promise<void> {
    let stale = false;
    while (!signal.aborted) {
      try {
        if (!stale) await this.#readHead();
        if (stale) await this.load();
        stale = false;
        await this.#follow(signal);
      } catch (error) {
        if (!(error instanceof CompactedError || error instanceof UnavailableError)) throw error;
        stale ||= error instanceof CompactedError || error instanceof RewoundError;
        this.#log.warn({ error: messageOf(error) }, "lost track of the store");
        await sleep(this.#clock, stale ? 50 : 250, signal);
      }
    }
  }

  #releaseWaiting(): void {
    for (const [arrive, revision] of this.#waiting) {
      if (revision > this.#revision) continue;
      this.#waiting.delete(arrive);
      arrive();
    }
  }

  async #readHead(): Promise<number> {
    const known = this.#highestPut;
    const head = await this.#store.head();
    if (head < known) {
      this.#distrust();
      this.#stopWatch?.();
      throw new RewoundError(`the store has gone back from revision ${known} to ${head}`);
    }
    return head;
  }

  #follow(signal: AbortSignal): Promise<void> {
    return scoped(signal, async (scope) => {
      this.#stopWatch = () => scope.abort();
      for await (const changes of this.#store.watch(this.#revision, scope.signal)) {
        for (const change of changes) {
          if (change.key === RECORD_KEY) this.#distrust();
          const transition = this.#apply(change);
          this.#revision = change.revision;
          if (change.value !== undefined) this.#highestPut = change.revision;
          if (transition === undefined) continue;
          this.history.add(transition);
          for (const listener of this.listeners) listener.changed(transition);
        }
        this.#releaseWaiting();
      }
    });
  }

  #distrust(): void {
    if (this.lostWrites) return;
    this.lostWrites = true;
    for (const listener of this.listeners) listener.invalidated?.();
  }

  #decode(entry: Entry): ApiObject | undefined {
    return parseStoreKey(entry.key) && this.#codec.decode(entry);
  }

  #apply({ key: stored, value, revision }: Change): Transition | undefined {
    const place = parseStoreKey(stored);
    if (place === undefined) return undefined;
    const before = this.all(place.resource).get(place.key);
    const after = value === undefined ? undefined : this.#decode({ key: stored, value, revision });
    this.#put(stored, revision, value === undefined ? "deleted" : (after ?? "damaged"));
    const common = { ...place, revision, before, after };
    if (after !== undefined) {
      const type = before === undefined ? "ADDED" : "MODIFIED";
      return { ...common, size: value?.length ?? 0, event: { type, object: after } };
    }
    if (before === undefined) return undefined;
    const event = { type: "DELETED", object: atRevision(before, revision) } as const;
    return { ...common, size: JSON.stringify(before).length, event };
  }

  #put(stored: string, revision: number, row: ApiObject | "deleted" | "damaged"): void {
    const place = parseStoreKey(stored);
    if (place === undefined) return;
    const { resource, key } = place;
    const objects = this.#objects.get(resource) ?? new Map<string, ApiObject>();
    this.#objects.set(resource, objects);
    const before = objects.get(key);
    if (before !== undefined && nodeOf(before) !== undefined) {
      this.#byNode.delete(`${resource}/${nodeOf(before)}`, before);
    }
    this.damaged.delete(stored);
    if (typeof row === "object") {
      objects.set(key, row);
      if (nodeOf(row) !== undefined) this.#byNode.add(`${resource}/${nodeOf(row)}`, row);
    } else objects.delete(key);
    if (row === "damaged") {
      this.damaged.set(stored, revision);
      this.#log.error({ key: stored }, describeDamage(resource, key));
    }
  }
}

export function describeDamage(resource: string, key: string): string {
  return `the stored row of ${resource} "${key}" is damaged, and is left out. Apply it again, delete it, or restore a backup.`;
}

/** The store was put back to an earlier state behind our back. */
class RewoundError extends UnavailableError {}

export function atRevision<T extends ApiObject>(object: T, revision: number): T {
  return { ...object, metadata: { ...object.metadata, resourceVersion: String(revision) } };
}
