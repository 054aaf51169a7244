import {
  type Change,
  CompactedError,
  type Entry,
  type Page,
  type PageRequest,
  type Store,
  type Write,
} from "../../api/store/store.ts";
import { byText } from "../../system/json.ts";
import { Wakeup } from "../../system/wakeup.ts";

/** The store's contract, in memory, for the simulation. */
export class MemoryStore implements Store {
  /** Change n has revision n + 1. */
  readonly log: Change[] = [];
  readonly #current = new Map<string, Entry>();
  readonly #written = new Wakeup();
  readonly #onCommit: (change: Change) => void;
  #compacted = 0;

  constructor(onCommit: (change: Change) => void = () => {}) {
    this.#onCommit = onCommit;
  }

  async get(key: string): Promise<Entry | undefined> {
    return this.#current.get(key);
  }

  async list(
    prefix: string,
    { after = "", revision = this.log.length, limit }: PageRequest,
  ): Promise<Page> {
    if (revision < this.#compacted) throw new CompactedError(revision);
    const latest = new Map(this.log.slice(0, revision).map((change) => [change.key, change]));
    const entries = Array.from(latest.values()).filter(
      (change): change is Entry =>
        change.value !== undefined && change.key.startsWith(prefix) && change.key > after,
    );
    return {
      entries: entries.toSorted((a, b) => byText(a.key, b.key)).slice(0, limit),
      revision,
      more: entries.length > limit,
    };
  }

  async write({ key, value, revision: expected, fences = [] }: Write): Promise<number | undefined> {
    if (
      ![{ key, revision: expected }, ...fences].every(
        (guard) => (this.#current.get(guard.key)?.revision ?? 0) === guard.revision,
      )
    ) {
      return undefined;
    }
    const revision = this.log.length + 1;
    this.log.push({ key, value, revision });
    if (value === undefined) this.#current.delete(key);
    else this.#current.set(key, { key, value, revision });
    this.#onCommit({ key, value, revision });
    this.#written.notify();
    return revision;
  }

  async head(): Promise<number> {
    return this.log.length;
  }

  async *watch(revision: number, signal: AbortSignal): AsyncIterable<Change[]> {
    for (let seen = revision; !signal.aborted;) {
      if (seen < this.#compacted) throw new CompactedError(seen);
      const changes = this.log.slice(seen);
      seen += changes.length;
      if (changes.length > 0) yield changes;
      else await this.#written.next(signal);
    }
  }

  async compact(revision: number): Promise<void> {
    this.#compacted = Math.max(this.#compacted, revision);
  }

  close(): void {}
}
