import { byText } from "../../system/json.ts";
import type { ApiObject } from "./meta.ts";
import type { Task } from "./task.ts";
import { Annotation, Label } from "./well-known.ts";

/** Sorts by namespace and name, with `web-9` before `web-10`. Intl's collator is slow to load. */
export function byName<T extends ApiObject>(objects: readonly T[]): T[] {
  const keyed = objects.map((object) => {
    const { namespace = "", name } = object.metadata;
    const key = `${namespace} ${name}`.replaceAll(/\d+/g, (digits) => digits.padStart(20, "0"));
    return { key, object };
  });
  return keyed.toSorted((a, b) => byText(a.key, b.key)).map(({ object }) => object);
}

/** A Run's in file order, and any others by name. */
export function inFileOrder(tasks: readonly Task[]): Task[] {
  const run = ({ metadata }: Task): string => metadata.labels?.[Label.run] ?? metadata.name;
  const order = ({ metadata }: Task): number =>
    Number(metadata.annotations?.[Annotation.order] ?? 0);
  return tasks.toSorted((a, b) => byText(run(a), run(b)) || order(a) - order(b));
}
