import { problemIf } from "../../schema/field-error.ts";
import {
  refine,
  union,
  array,
  map,
  transform,
  type Schema,
  string,
  strings,
} from "../../schema/schema.ts";
import { splitWords } from "./words.ts";

// Compose has several spellings for most things. Each schema here reads them all as one.

/** A mapping's value that may be left empty, as in `volumes: {data: }`. */
export function orNull<T>(schema: Schema<T>): Schema<T | null> {
  return { ...schema, valueType: undefined, nullable: true };
}

export function oneOrMore<T>(item: Schema<T>): Schema<(string | T)[]> {
  return transform(union("", string(""), array("", item)), (value) =>
    typeof value === "string" ? [value] : value,
  );
}

/** A mapping, or a list of its keys alone. */
export function namesOrMap<T>(value: Schema<T>): Schema<Record<string, T | null>> {
  return transform(union("", strings(""), map("", orNull(value))), (given) =>
    Array.isArray(given) ? Object.fromEntries(given.map((name) => [name, null])) : given,
  );
}

/** A mapping, or a list of `KEY=VALUE` and `KEY`. */
export const assignments = transform(
  union("", strings(""), map("", orNull(string("")))),
  (given): Record<string, string | null> =>
    Array.isArray(given)
      ? Object.fromEntries(
          given.map((entry) => {
            const sign = entry.indexOf("=");
            return sign < 0 ? [entry, null] : [entry.slice(0, sign), entry.slice(sign + 1)];
          }),
        )
      : given,
);

export const words = union(
  "",
  transform(
    refine(string(""), (line) =>
      problemIf(splitWords(line) === undefined, [], "has a quote that is never closed"),
    ),
    (line) => splitWords(line) ?? [],
  ),
  strings(""),
);

const SIZE = /^(\d{1,18}(?:\.\d{1,9})?) ?(?:([kmgt])i?)?b?$/i;

/** Docker's `512m` as the quantity `512Mi`. */
export function quantityOfSize(written: string): string | undefined {
  const [, amount, unit] = SIZE.exec(written) ?? [];
  return amount && amount + (unit === undefined ? "" : `${unit.toUpperCase()}i`);
}

export const size = transform(
  refine(string(""), (given) =>
    problemIf(!SIZE.test(given), [], `"${given}" is not a size such as 512m or 2g`),
  ),
  (given) => quantityOfSize(given) ?? given,
);

/** The key under which a service or a volume says what only orchctl understands. */
export const EXTENSION = "x-orchctl";
