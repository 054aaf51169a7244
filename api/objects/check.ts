import { getPath, unsafeCast } from "../../system/json.ts";
import { validate } from "../schema/validate.ts";
import { type FieldError, withPathPrefix } from "../schema/field-error.ts";
import { nameProblems } from "../schema/scalars.ts";
import type { Definition } from "./definition.ts";
import type { ApiObject } from "./meta.ts";

export interface Checked<T> {
  /** In the form that is stored. Undefined if there are problems. */
  object: T | undefined;
  problems: FieldError[];
  unknown: FieldError[];
}

/** Everything that can be known about an object without looking at any other. */
export function checkObject<T extends ApiObject>(
  definition: Definition<T>,
  input: unknown,
  old?: T,
): Checked<T> {
  const { value, problems, unknown } = validate(definition.schema, input);
  const name = getPath(value, ["metadata", "name"]);
  if (typeof name === "string") {
    problems.push(...withPathPrefix(["metadata", "name"], nameProblems(definition.nameRule, name)));
  } else if (name === undefined && getPath(value, ["metadata", "generateName"]) === undefined) {
    problems.push({ path: ["metadata", "name"], message: "is required" });
  }
  if (problems.length > 0) return { object: undefined, problems, unknown };

  const prepared = unsafeCast<T>(value);
  const object = definition.normalize?.(prepared, old) ?? prepared;
  const invalid = definition.validate?.(object, old) ?? [];
  return { object: invalid.length === 0 ? object : undefined, problems: invalid, unknown };
}
