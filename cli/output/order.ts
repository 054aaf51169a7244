import type { ApiObject } from "../../api/objects/meta.ts";
import { byText } from "../../system/json.ts";

/** Sorts by namespace and name, with `web-9` before `web-10`. Intl's collator is slow to load. */
export function byName<T extends ApiObject>(objects: readonly T[]): T[] {
  const keyed = objects.map((object) => {
    const { namespace = "", name } = object.metadata;
    const key = `${namespace} ${name}`.replaceAll(/\d+/g, (digits) => digits.padStart(20, "0"));
    return { key, object };
  });
  return keyed.toSorted((a, b) => byText(a.key, b.key)).map(({ object }) => object);
}
