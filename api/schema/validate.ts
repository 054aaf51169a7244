import { canonicalJson, getPath, isList, isObject, mapValues } from "../../system/json.ts";
import { compileKeywords } from "./keywords.ts";
import { MAX_OBJECT_BYTES } from "./limits.ts";
import { duplicates, type Path, type FieldError, withPathPrefix } from "./field-error.ts";
import { prune } from "./prune.ts";
import { fieldSchema, type JsonSchema } from "./schema.ts";

export interface Validated {
  /** Pruned, defaulted and normalized. It has the schema's type only if there are no problems. */
  value: unknown;
  problems: FieldError[];
  unknown: FieldError[];
}

const TOO_LARGE = "would take the object over the limit of 1 MiB";

const compiled = new WeakMap<JsonSchema, (value: unknown) => FieldError[]>();

function validatorOf(schema: JsonSchema): (value: unknown) => FieldError[] {
  const check = compiled.get(schema) ?? compileKeywords(schema);
  compiled.set(schema, check);
  return check;
}

/** Takes input from outside to a value of the schema's type, or says why it is not one. */
export function validate(schema: JsonSchema, input: unknown): Validated {
  const { value, unknown, defaultsFit } = prune(schema, input);
  const problems = defaultsFit
    ? validatorOf(schema)(value)
    : [{ path: [], message: `its defaults ${TOO_LARGE}` }];
  if (problems.length > 0) return { value, problems, unknown };
  return { value: applyRefinements(schema, value, [], { problems, growth: 0 }), problems, unknown };
}

/** Runs the hooks from the leaves up, so that each sees valid, normalized children. */
function applyRefinements(
  schema: JsonSchema | undefined,
  value: unknown,
  path: Path,
  found: { problems: FieldError[]; growth: number },
): unknown {
  const { problems } = found;
  if (schema === undefined) return value;
  const before = problems.length;
  let here = value;
  if (isList(value)) {
    here = value.map((item, i) => applyRefinements(schema.items, item, [...path, i], found));
    problems.push(...repeatedItems(schema, value, path));
  } else if (isObject(value)) {
    here = mapValues(value, (item, key) =>
      applyRefinements(fieldSchema(schema, key), item, [...path, key], found),
    );
  }
  if (problems.length === before && schema.check) {
    problems.push(...withPathPrefix(path, schema.check(here).slice(0, 100)));
  }
  if (problems.length === before && schema.growth) {
    found.growth += schema.growth(here);
    if (found.growth > MAX_OBJECT_BYTES) {
      problems.push({ path, message: `expanding it ${TOO_LARGE}` });
    }
  }
  return problems.length === before && schema.normalize ? schema.normalize(here) : here;
}

/** What tells one item of a list from the others, if the list is a set or a map. */
export function itemIdentity(schema: JsonSchema, item: unknown): string | undefined {
  if (schema["x-kubernetes-list-type"] === "set") return canonicalJson(item);
  return schema["x-kubernetes-list-map-keys"]
    ?.map((key) => canonicalJson(getPath(item, [key])))
    .join();
}

function repeatedItems(schema: JsonSchema, items: unknown[], path: Path): FieldError[] {
  return duplicates(
    items,
    (item) => itemIdentity(schema, item),
    (i) => [...path, i],
    (identity) => identity.replaceAll('"', ""),
  ).slice(0, 100);
}
