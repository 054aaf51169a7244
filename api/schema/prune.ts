import { isList, isObject, type JsonObject } from "../../system/json.ts";
import { MAX_OBJECT_BYTES, sizeOfJson } from "./limits.ts";
import { didYouMean, type Path, type FieldError } from "./field-error.ts";
import { fieldSchema, type JsonSchema } from "./schema.ts";

const EMBEDDED_FIELDS = new Set(["apiVersion", "kind", "metadata"]);

/** Suggestions cost time, and nobody reads past the first few. */
const MAX_UNKNOWN = 100;

export interface Pruned {
  value: unknown;
  unknown: FieldError[];
  /** False if some were left out, because they would make it larger than any object may be. */
  defaultsFit: boolean;
}

interface Default {
  key: string;
  field: JsonSchema;
  bytes: number;
}

const defaults = new WeakMap<JsonSchema, Default[]>();

function defaultsOf(schema: JsonSchema): Default[] {
  const known =
    defaults.get(schema) ??
    Object.entries(schema.properties ?? {})
      .filter(([, field]) => field.default !== undefined)
      .map(([key, field]) => ({ key, field, bytes: key.length + sizeOfJson(field.default).bytes }));
  defaults.set(schema, known);
  return known;
}

/** A copy of `value` with defaults added and unknown fields and nulls dropped, as Kubernetes does. */
export function prune(root: JsonSchema, value: unknown): Pruned {
  const unknown: FieldError[] = [];
  // Every item of a long list can get a large default.
  let room = MAX_OBJECT_BYTES;

  function visit(schema: JsonSchema, here: unknown, path: Path): unknown {
    const { items, type } = schema;
    if (isList(here)) return items ? here.map((item, i) => visit(items, item, [...path, i])) : here;
    // A value of the wrong type is left whole, for validation to name.
    const wantsObject =
      type === undefined ? schema.properties !== undefined : type.includes("object");
    return isObject(here) && wantsObject ? visitObject(schema, here, path) : here;
  }

  function visitObject(schema: JsonSchema, here: JsonObject, path: Path): JsonObject {
    const kept = new Map<string, unknown>();
    for (const [key, item] of Object.entries(here)) {
      if (item === undefined) continue;
      const field = fieldSchema(schema, key);
      if (schema["x-kubernetes-embedded-resource"] && EMBEDDED_FIELDS.has(key)) kept.set(key, item);
      else if (field !== undefined) {
        if (item !== null || field.nullable) kept.set(key, visit(field, item, [...path, key]));
      } else if (
        schema["x-kubernetes-preserve-unknown-fields"] ||
        schema.additionalProperties === true
      ) {
        kept.set(key, item);
      } else if (unknown.length < MAX_UNKNOWN) {
        const suggestion = didYouMean(key, Object.keys(schema.properties ?? {}));
        unknown.push({ path: [...path, key], message: `unknown field${suggestion}`, suggestion });
      }
    }
    for (const { key, field, bytes } of room < 0 ? [] : defaultsOf(schema)) {
      if (kept.has(key)) continue;
      room -= bytes;
      if (room >= 0) kept.set(key, visit(field, field.default, [...path, key]));
    }
    return Object.fromEntries(kept);
  }

  return { value: visit(root, value, []), unknown, defaultsFit: room >= 0 };
}
