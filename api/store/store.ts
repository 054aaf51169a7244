// The contract of a store, an ordered map with revisions, which SQLite and etcd both meet. It knows
// nothing of objects.

/** A key's value, and the revision that wrote it. */
export interface Entry {
  key: string;
  value: string;
  revision: number;
}

/** One revision. A deletion has no value. */
export interface Change {
  key: string;
  value: string | undefined;
  revision: number;
}

/** Holds while `key` was last written at `revision`. Revision 0 means that it does not exist. */
export interface Guard {
  key: string;
  revision: number;
}

/** Sets or, with no value, deletes one key, if it is at `revision` and every fence holds too. */
export interface Write extends Guard {
  value: string | undefined;
  fences?: readonly Guard[];
}

export interface PageRequest {
  /** The last key of the previous page. */
  after?: string;
  /** The revision of the first page. Without it, the newest. */
  revision?: number;
  limit: number;
}

export interface Page {
  entries: Entry[];
  revision: number;
  more: boolean;
}

/**
 * An ordered, versioned map. Every write makes one new revision, higher than all before it, and is
 * on disk before it is acknowledged.
 */
export interface Store {
  get(key: string): Promise<Entry | undefined>;
  /** Keys under `prefix` in byte order, as they stood at one revision. Throws CompactedError. */
  list(prefix: string, page: PageRequest): Promise<Page>;
  /**
   * Returns the new revision, or undefined if a guard failed and nothing was written. After an
   * UnavailableError the write may or may not have happened.
   */
  write(write: Write): Promise<number | undefined>;
  /** The revision of the last acknowledged write, by any client. A watch will reach it. */
  head(): Promise<number>;
  /**
   * Every change after `revision`, in order, until `signal` aborts. Throws CompactedError, or
   * UnavailableError, after which the caller may resume from the last change it saw.
   */
  watch(revision: number, signal: AbortSignal): AsyncIterable<Change[]>;
  /** Forgets history before `revision`. Current values stay. */
  compact(revision: number): Promise<void>;
  close(): void;
}

/** The history that was asked for is gone. List again. */
export class CompactedError extends Error {
  constructor(revision: number) {
    super(`revision ${revision} has been compacted`);
  }
}

/** The store did not answer. */
export class UnavailableError extends Error {}

/** The store has no room. Its message says how to free space. Reads still work. */
export class FullError extends Error {}

/** Small enough that a page of the largest objects stays near 100 MiB. */
const PAGE_SIZE = 100;

/** Visits every entry as of one revision, and returns that revision. */
export async function scan(
  store: Store,
  prefix: string,
  visit: (entry: Entry) => void,
): Promise<number> {
  let request: PageRequest = { limit: PAGE_SIZE };
  for (;;) {
    const { entries, revision, more } = await store.list(prefix, request);
    for (const entry of entries) visit(entry);
    if (!more) return revision;
    request = { limit: PAGE_SIZE, revision, after: entries.at(-1)?.key };
  }
}
