import { isList, isObject } from "../../system/json.ts";

export const MAX_FILE_BYTES = 32 * 2 ** 20;
export const MAX_OBJECT_BYTES = 2 ** 20;
export const MAX_NESTING = 100;
export const MAX_PIPELINE_TASKS = 5000;
export const MAX_UNFINISHED_RUNS = 500;
export const MAX_OUTPUT_BYTES = 64 * 2 ** 10;
export const MAX_ARTIFACT_BYTES = 2 ** 30;

/** Whether a value nests deeper than the limit. It looks no deeper than that. */
export function nestsTooDeeply(value: unknown, depth: number = 0): boolean {
  if (typeof value !== "object" || value === null) return false;
  return (
    depth >= MAX_NESTING || Object.values(value).some((item) => nestsTooDeeply(item, depth + 1))
  );
}

export interface JsonSize {
  /** Roughly its length as text. */
  bytes: number;
  /** How many strings, numbers, lists and mappings it is made of. Memory and time follow this too. */
  values: number;
}

export function sizeOfJson(value: unknown): JsonSize {
  const size = { bytes: 0, values: 0 };
  const visit = (here: unknown): void => {
    if (here === undefined) return;
    size.values++;
    size.bytes += typeof here === "string" ? here.length + 3 : 3;
    if (isList(here)) for (const item of here) visit(item);
    else if (isObject(here)) {
      for (const [key, item] of Object.entries(here)) {
        size.bytes += key.length + 3;
        visit(item);
      }
    }
  };
  visit(value);
  return size;
}
