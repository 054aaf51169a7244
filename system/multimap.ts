const NONE: ReadonlySet<never> = new Set();

/** A map from a key to a set. It holds no empty sets. */
export class Multimap<K, V> {
  readonly #sets = new Map<K, Set<V>>();

  /** How many keys it has. */
  get size(): number {
    return this.#sets.size;
  }

  get(key: K): ReadonlySet<V> {
    return this.#sets.get(key) ?? NONE;
  }

  add(key: K, value: V): void {
    this.#sets.set(key, (this.#sets.get(key) ?? new Set<V>()).add(value));
  }

  delete(key: K, value: V): void {
    const set = this.#sets.get(key);
    if (set?.delete(value) && set.size === 0) this.#sets.delete(key);
  }

  entries(): Iterable<[K, ReadonlySet<V>]> {
    return this.#sets.entries();
  }
}
