export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function isList(value: unknown): value is unknown[] {
  return Array.isArray(value);
}

/** The value that `text` spells, or undefined if it is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

/** Reads a key as plain data: `constructor` or `__proto__` finds nothing inherited. */
export function getOwn<T>(
  record: Readonly<Record<string, T>> | undefined,
  key: string,
): T | undefined {
  return record !== undefined && Object.hasOwn(record, key) ? record[key] : undefined;
}

/** The value at a path of keys and indexes, or undefined. */
export function getPath(value: unknown, path: readonly (string | number)[]): unknown {
  let here = value;
  for (const step of path) {
    if (isList(here)) here = here[Number(step)];
    else here = isObject(here) ? getOwn(here, String(step)) : undefined;
  }
  return here;
}

/** The value at a path, if it is text and not empty. */
export function textAt(value: unknown, ...path: (string | number)[]): string | undefined {
  const found = getPath(value, path);
  return typeof found === "string" && found !== "" ? found : undefined;
}

/** Equality as JSON sees it: key order and undefined values do not count. */
export function sameJson(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (isList(a)) {
    return isList(b) && a.length === b.length && a.every((item, i) => sameJson(item, b[i]));
  }
  if (!isObject(a) || !isObject(b)) return false;
  return (
    Object.keys(a).every((key) => sameJson(a[key], getOwn(b, key))) &&
    Object.keys(b).every((key) => b[key] === undefined || Object.hasOwn(a, key))
  );
}

/** JSON with sorted keys, so that equal values give equal text. */
export function canonicalJson(value: unknown): string {
  return JSON.stringify(value, (_, item: unknown) =>
    isObject(item)
      ? Object.fromEntries(Object.entries(item).toSorted(([a], [b]) => byText(a, b)))
      : item,
  );
}

/** Orders by code unit, the same on every machine. */
export function byText(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}

export function mapValues<A, B>(
  record: Readonly<Record<string, A>>,
  change: (value: A, key: string) => B,
): Record<string, B> {
  return Object.fromEntries(
    Object.entries(record).map(([key, value]) => [key, change(value, key)]),
  );
}

export function omit<T>(record: Readonly<Record<string, T>>, ...keys: string[]): Record<string, T> {
  return Object.fromEntries(Object.entries(record).filter(([key]) => !keys.includes(key)));
}

export function numberAt(value: unknown, ...path: string[]): number | undefined {
  const found = getPath(value, path);
  return typeof found === "number" ? found : undefined;
}

/** Empty unless there is a list at `path`. */
export function itemsAt(value: unknown, ...path: string[]): unknown[] {
  const found = getPath(value, path);
  return isList(found) ? [...found] : [];
}

/**
 * Gives a type to data whose shape is already guaranteed: it passed its schema, or orchctl itself
 * wrote it. Another program's output is parsed instead. This is the only unchecked cast, so that
 * every such edge can be found by name, and its type has to be written out.
 */
export function unsafeCast<T>(value: unknown): NoInfer<T> {
  // oxlint-disable-next-line typescript/no-unsafe-type-assertion
  return value as T;
}

/** Every text value in a JSON value, at any depth. */
export function* stringsIn(value: unknown): Iterable<string> {
  const pending = [value];
  while (pending.length > 0) {
    const here = pending.pop();
    if (typeof here === "string") yield here;
    else if (typeof here === "object" && here !== null) {
      for (const item of Object.values(here)) pending.push(item);
    }
  }
}
