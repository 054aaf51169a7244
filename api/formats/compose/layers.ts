import type { Path } from "../../schema/problem.ts";
import { dig, isObject, omit, own, trusted } from "../../../system/json.ts";
import type { Spot, Written } from "../spot.ts";
import type { Layer, Scope } from "./document.ts";

/** A value, where it was written, and what its paths and variables mean. */
export type Scoped<T> = Written<T> & { scope: Scope };

type ItemOf<T> = T extends readonly (infer Item)[] ? Item : never;
type ValueOf<T> = T extends Record<string, infer Value> ? Value : never;

/** Merges layers as Compose merges files, but field by field, so that each keeps its line. */
export class Layers<T extends object> {
  /** Where it is first defined. */
  readonly spot: Spot;
  readonly #layers: Layer<T>[];

  constructor(first: Layer<T>, later: readonly Layer<T>[]) {
    this.spot = first.spot;
    this.#layers = later.reduce(
      (earlier, layer) => [
        ...earlier.map((each) => ({
          ...each,
          fields: trusted<T>(layer.cuts.reduce<unknown>(without, each.fields)),
        })),
        layer,
      ],
      [first],
    );
  }

  /** What each layer says about a field, earliest first. */
  every<K extends keyof T & string>(key: K): Scoped<NonNullable<T[K]>>[] {
    return this.#layers.flatMap(({ fields, spot, scope }) => {
      const value = fields[key];
      return value === undefined || value === null ? [] : [{ value, spot: spot.at(key), scope }];
    });
  }

  /** The last layer's value. */
  last<K extends keyof T & string>(key: K): Scoped<NonNullable<T[K]>> | undefined {
    return this.every(key).at(-1);
  }

  /** A field's value, with mappings merged key by key. */
  get<K extends keyof T & string>(key: K): T[K] | undefined {
    const values = this.every(key).map(({ value }) => value);
    return trusted(values.reduce<unknown>(overlay, undefined));
  }

  /** The items of a list, from all layers. */
  items<K extends keyof T & string>(key: K): Scoped<ItemOf<NonNullable<T[K]>>>[] {
    return this.every(key).flatMap(({ value, spot, scope }) =>
      trusted<ItemOf<NonNullable<T[K]>>[]>(value).map((item, i) => ({
        value: item,
        spot: spot.at(i),
        scope,
      })),
    );
  }

  /** The entries of a mapping, each merged from all layers and placed in the last that has it. */
  entries<K extends keyof T & string>(key: K): Map<string, Scoped<ValueOf<NonNullable<T[K]>>>> {
    const entries = new Map<string, Scoped<ValueOf<NonNullable<T[K]>>>>();
    for (const { value, spot, scope } of this.every(key)) {
      for (const [name, item] of Object.entries(value)) {
        const merged = overlay(entries.get(name)?.value, item);
        entries.set(name, { value: trusted(merged), spot: spot.at(name), scope });
      }
    }
    return entries;
  }

  /** The place of a field in the last layer that has it. */
  spotOf(...path: Path): Spot {
    const layer = this.#layers.findLast(({ fields }) => dig(fields, path) !== undefined);
    return (layer?.spot ?? this.spot).at(...path);
  }
}

function without(value: unknown, [key, ...rest]: Path): unknown {
  if (key === undefined) return {};
  const name = String(key);
  if (!isObject(value) || !Object.hasOwn(value, name)) return value;
  return rest.length === 0 ? omit(value, name) : { ...value, [name]: without(value[name], rest) };
}

function overlay(earlier: unknown, later: unknown): unknown {
  if (!isObject(earlier) || !isObject(later ?? {})) return later;
  const changes = Object.entries(later ?? {}).map(
    ([key, value]) => [key, overlay(own(earlier, key), value)] as const,
  );
  return { ...earlier, ...Object.fromEntries(changes) };
}

/** One item for each key: the last, in the place of the first. */
export function lastOfEach<T>(items: readonly T[], keyOf: (item: T) => string): T[] {
  return Array.from(new Map(items.map((item) => [keyOf(item), item])).values());
}
