import { messageOf } from "../../system/errors.ts";
import { isObject } from "../../system/json.ts";
import { validate } from "./validate.ts";
import { assertCompiles, linearPattern } from "./keywords.ts";
import { type Path, type FieldError, problemIf, withPathPrefix } from "./field-error.ts";
import {
  anyObject,
  enumOf,
  count,
  union,
  boolean,
  type JsonSchema,
  array,
  map,
  number,
  object,
  string,
  strings,
} from "./schema.ts";

/** Compiling takes about a millisecond per ten fields, during which the server does nothing else. */
const MAX_SCHEMA_NODES = 10_000;
const MAX_PROPERTIES = 1000;
const MAX_PATTERN_LENGTH = 4096;

const child = anyObject("");
const anything: JsonSchema = { nullable: true };

/** One level of a user's schema. Any other keyword, such as `$ref`, is refused. */
const LEVEL = object("", {
  type: enumOf("", ["object", "array", "string", "integer", "number", "boolean"]),
  description: string(""),
  title: string(""),
  format: string(""),
  id: string(""),
  example: anything,
  default: anything,
  externalDocs: child,
  properties: { ...map("", child), maxProperties: MAX_PROPERTIES },
  additionalProperties: union("", boolean(""), child),
  required: strings(""),
  items: child,
  enum: array("", anything, { minItems: 1 }),
  nullable: boolean(""),
  pattern: string("", { maxLength: MAX_PATTERN_LENGTH }),
  minimum: number(""),
  maximum: number(""),
  exclusiveMinimum: boolean(""),
  exclusiveMaximum: boolean(""),
  multipleOf: number("", { minimum: 0, exclusiveMinimum: true }),
  minLength: count(""),
  maxLength: count(""),
  minItems: count(""),
  maxItems: count(""),
  minProperties: count(""),
  maxProperties: count(""),
  uniqueItems: { type: "boolean", enum: [false] },
  allOf: array("", child, { minItems: 1 }),
  anyOf: array("", child, { minItems: 1, maxItems: 100 }),
  oneOf: array("", child, { minItems: 1, maxItems: 100 }),
  not: child,
  "x-kubernetes-int-or-string": boolean(""),
  "x-kubernetes-preserve-unknown-fields": boolean(""),
  "x-kubernetes-embedded-resource": boolean(""),
  "x-kubernetes-list-type": enumOf("", ["atomic", "set", "map"]),
  "x-kubernetes-list-map-keys": strings(""),
  "x-kubernetes-map-type": enumOf("", ["atomic", "granular"]),
  "x-kubernetes-validations": array(
    "",
    object(
      "",
      {
        rule: string(""),
        message: string(""),
        messageExpression: string(""),
        reason: string(""),
        fieldPath: string(""),
        optionalOldSelf: boolean(""),
      },
      ["rule"],
    ),
  ),
});

interface Located {
  schema: JsonSchema;
  path: Path;
  /** Inside allOf, anyOf, oneOf or not, where a schema only constrains and needs no type. */
  constraint: boolean;
}

/** A schema and every schema in it, each yielded before its children are looked at. */
export function* subschemas(
  schema: JsonSchema,
  path: Path = [],
  constraint: boolean = false,
): Generator<Located> {
  yield { schema, path, constraint };
  for (const [key, field] of Object.entries(schema.properties ?? {})) {
    yield* subschemas(field, [...path, "properties", key], constraint);
  }
  if (typeof schema.additionalProperties === "object") {
    yield* subschemas(schema.additionalProperties, [...path, "additionalProperties"], constraint);
  }
  if (schema.items) yield* subschemas(schema.items, [...path, "items"], constraint);
  if (schema.not) yield* subschemas(schema.not, [...path, "not"], true);
  for (const junction of ["allOf", "anyOf", "oneOf"] as const) {
    for (const [i, option] of (schema[junction] ?? []).entries()) {
      yield* subschemas(option, [...path, junction, i], true);
    }
  }
}

/** Why a schema from a user cannot be used, if it cannot. */
export function structuralProblems(root: JsonSchema): FieldError[] {
  const defaulted: Located[] = [];
  let nodes = 0;
  for (const located of subschemas(root)) {
    if (++nodes > MAX_SCHEMA_NODES) {
      return [{ path: [], message: "has more than the limit of 10,000 fields" }];
    }
    const problems = levelProblems(located);
    if (problems.length > 0) return withPathPrefix(located.path, problems);
    if (located.schema.default !== undefined) defaulted.push(located);
  }
  if (root.type !== "object") return [{ path: ["type"], message: "must be object" }];
  try {
    assertCompiles(root);
  } catch (error) {
    return [{ path: [], message: `cannot be compiled: ${messageOf(error)}` }];
  }
  return defaulted
    .slice(0, 200)
    .flatMap(({ schema, path }) =>
      withPathPrefix([...path, "default"], validate(schema, schema.default).problems),
    );
}

function levelProblems({ schema, constraint }: Located): FieldError[] {
  if (!isObject(schema)) return [{ path: [], message: "must be a schema" }];
  const { problems, unknown } = validate(LEVEL, schema);
  const empty = Object.entries(schema).flatMap(([key, value]) =>
    problemIf(value === null && key !== "default" && key !== "example", [key], "must not be empty"),
  );
  if (problems.length + unknown.length + empty.length > 0) {
    return [...problems, ...unknown, ...empty];
  }
  return typeProblems(schema, constraint);
}

function typeProblems(schema: JsonSchema, constraint: boolean): FieldError[] {
  const untyped =
    constraint ||
    schema["x-kubernetes-int-or-string"] === true ||
    schema["x-kubernetes-preserve-unknown-fields"] === true;
  try {
    if (schema.pattern !== undefined) linearPattern(schema.pattern);
  } catch (error) {
    return [{ path: ["pattern"], message: `is not an RE2 pattern: ${messageOf(error)}` }];
  }
  return [
    ...problemIf(
      schema.type === undefined && !untyped,
      ["type"],
      "is required in a structural schema",
    ),
    ...problemIf(
      schema.type === "array" && schema.items === undefined && !constraint,
      ["items"],
      "is required for an array",
    ),
  ];
}
