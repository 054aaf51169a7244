import type { Path } from "../../schema/field-error.ts";
import { getPath, isList, isObject, omit, getOwn, unsafeCast } from "../../../system/json.ts";
import type { FieldLocation, Written } from "../field-location.ts";
import type { Layer, Scope } from "./document.ts";

/** A value, where it was written, and what its paths and variables mean. */
export type Scoped<T> = Written<T> & { scope: Scope };

type ItemOf<T> = T extends readonly (infer Item)[] ? Item : never;
type ValueOf<T> = T extends Record<string, infer Value> ? Value : never;

/** Merges layers as Compose merges files, but field by field, so that each keeps its line. */
export class Layers<T extends object> {
  /** Where it is first defined. */
  readonly location: FieldLocation;
  readonly #layers: Layer<T>[];

  constructor(first: Layer<T>, later: readonly Layer<T>[]) {
    this.location = first.location;
    this.#layers = later.reduce(
      (earlier, layer) => [
        ...earlier.map((each) => ({
          ...each,
          fields: unsafeCast<T>(layer.cuts.reduce<unknown>(without, each.fields)),
        })),
        layer,
      ],
      [first],
    );
  }

  /** What each layer says about a field, earliest first. */
  every<K extends keyof T & string>(key: K): Scoped<NonNullable<T[K]>>[] {
    return this.#layers.flatMap(({ fields, location, scope }) => {
      const value = fields[key];
      return value === undefined || value === null
        ? []
        : [{ value, location: location.at(key), scope }];
    });
  }

  /** The last layer's value. */
  last<K extends keyof T & string>(key: K): Scoped<NonNullable<T[K]>> | undefined {
    return this.every(key).at(-1);
  }

  /** A field's value, with mappings merged key by key. */
  get<K extends keyof T & string>(key: K): T[K] | undefined {
    const values = this.every(key).map(({ value }) => value);
    return unsafeCast<T[K] | undefined>(
      values.reduce<unknown>((earlier, later) => overlay(earlier, later, key), undefined),
    );
  }

  /** The items of a list, from all layers. */
  items<K extends keyof T & string>(key: K): Scoped<ItemOf<NonNullable<T[K]>>>[] {
    return this.every(key).flatMap(({ value, location, scope }) =>
      unsafeCast<ItemOf<NonNullable<T[K]>>[]>(value).map((item, i) => ({
        value: item,
        location: location.at(i),
        scope,
      })),
    );
  }

  /** The entries of a mapping, each merged from all layers and placed in the last that has it. */
  entries<K extends keyof T & string>(key: K): Map<string, Scoped<ValueOf<NonNullable<T[K]>>>> {
    const entries = new Map<string, Scoped<ValueOf<NonNullable<T[K]>>>>();
    for (const { value, location, scope } of this.every(key)) {
      for (const [name, item] of Object.entries(value)) {
        const merged = overlay(entries.get(name)?.value, item, name);
        entries.set(name, {
          value: unsafeCast<ValueOf<NonNullable<T[K]>>>(merged),
          location: location.at(name),
          scope,
        });
      }
    }
    return entries;
  }

  /** The place of a field in the last layer that has it. */
  locationOf(...path: Path): FieldLocation {
    const layer = this.#layers.findLast(({ fields }) => getPath(fields, path) !== undefined);
    return (layer?.location ?? this.location).at(...path);
  }
}

function without(value: unknown, [key, ...rest]: Path): unknown {
  if (key === undefined) return {};
  const name = String(key);
  if (!isObject(value) || !Object.hasOwn(value, name)) return value;
  return rest.length === 0 ? omit(value, name) : { ...value, [name]: without(value[name], rest) };
}

/** The lists that a later layer replaces. It adds to all others. */
const COMMANDS = new Set(["command", "entrypoint", "test"]);

function overlay(earlier: unknown, later: unknown, field: string): unknown {
  if (isList(earlier) && isList(later) && !COMMANDS.has(field)) {
    return lastOfEach([...earlier, ...later], (item) => JSON.stringify(item));
  }
  if (!isObject(earlier) || !isObject(later ?? {})) return later;
  const changes = Object.entries(later ?? {}).map(
    ([key, value]) => [key, overlay(getOwn(earlier, key), value, key)] as const,
  );
  return { ...earlier, ...Object.fromEntries(changes) };
}

/** One item for each key: the last, in the place of the first. */
export function lastOfEach<T>(items: readonly T[], keyOf: (item: T) => string): T[] {
  return Array.from(new Map(items.map((item) => [keyOf(item), item])).values());
}
