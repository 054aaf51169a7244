// Builders that give a JSON Schema and a TypeScript type from one declaration, and the validation
// of values against them.

import { unsafeCast } from "../../system/json.ts";
import type { FieldError } from "./field-error.ts";

export type JsonType = "object" | "array" | "string" | "integer" | "number" | "boolean";

export interface Rule {
  rule: string;
  message?: string;
  messageExpression?: string;
  fieldPath?: string;
  optionalOldSelf?: boolean;
}

/** A Kubernetes structural schema, which may also allow several types and carry hooks. */
export interface JsonSchema {
  type?: JsonType | JsonType[];
  description?: string;
  properties?: Record<string, JsonSchema>;
  required?: string[];
  additionalProperties?: JsonSchema | boolean;
  items?: JsonSchema;
  enum?: unknown[];
  default?: unknown;
  nullable?: boolean;
  format?: string;
  pattern?: string;
  minimum?: number;
  maximum?: number;
  exclusiveMinimum?: boolean;
  exclusiveMaximum?: boolean;
  multipleOf?: number;
  minLength?: number;
  maxLength?: number;
  minItems?: number;
  maxItems?: number;
  minProperties?: number;
  maxProperties?: number;
  allOf?: JsonSchema[];
  anyOf?: JsonSchema[];
  oneOf?: JsonSchema[];
  not?: JsonSchema;
  "x-kubernetes-int-or-string"?: boolean;
  "x-kubernetes-preserve-unknown-fields"?: boolean;
  "x-kubernetes-embedded-resource"?: boolean;
  "x-kubernetes-list-type"?: string;
  "x-kubernetes-list-map-keys"?: string[];
  "x-kubernetes-patch-merge-key"?: string;
  "x-kubernetes-patch-strategy"?: string;
  "x-kubernetes-validations"?: Rule[];
  /** Finds what keywords cannot express, in a value that has the right shape. */
  check?: (value: unknown) => FieldError[];
  /** How many characters `normalize` would add to a valid value, if that can be many. */
  growth?: (value: unknown) => number;
  /** Rewrites a valid value into the one form that is stored. */
  normalize?: (value: unknown) => unknown;
}

/** A schema that knows the TypeScript type of its values. `valueType` is never set. */
export interface Schema<T> extends JsonSchema {
  readonly valueType?: [T];
}

export type Infer<S> = S extends Schema<infer T> ? T : never;

export type Fields = Record<string, JsonSchema>;

type Flatten<T> = { [K in keyof T]: T[K] } & {};

export type ObjectOf<F extends Fields, R extends keyof F = never> = Flatten<
  { [K in R]: Infer<F[K]> } & { [K in Exclude<keyof F, R>]?: Infer<F[K]> }
>;

export function string(description: string, keywords?: JsonSchema): Schema<string> {
  return { type: "string", description, ...keywords };
}

export function integer(description: string, keywords?: JsonSchema): Schema<number> {
  return { type: "integer", description, ...keywords };
}

export function count(description: string): Schema<number> {
  return integer(description, { minimum: 0 });
}

export function number(description: string, keywords?: JsonSchema): Schema<number> {
  return { type: "number", description, ...keywords };
}

export function boolean(description: string): Schema<boolean> {
  return { type: "boolean", description };
}

export function enumOf<const V extends string>(
  description: string,
  values: readonly V[],
): Schema<V> {
  return { type: "string", description, enum: [...values] };
}

export function array<T>(
  description: string,
  items: Schema<T>,
  keywords?: JsonSchema,
): Schema<T[]> {
  return { type: "array", description, items, ...keywords };
}

export function strings(description: string): Schema<string[]> {
  return array(description, string(""));
}

export function map<T>(description: string, values: Schema<T>): Schema<Record<string, T>> {
  return { type: "object", description, additionalProperties: values };
}

export function object<F extends Fields, const R extends keyof F & string = never>(
  description: string,
  properties: F,
  required?: readonly R[],
): Schema<ObjectOf<F, R>> {
  return { type: "object", description, properties, required: required && [...required] };
}

/** An object that is stored as it comes. */
export function anyObject<T = Record<string, unknown>>(description: string): Schema<T> {
  return { type: "object", description, "x-kubernetes-preserve-unknown-fields": true };
}

/** A value of either of two JSON types. The keywords of each apply to values of its type. */
export function union<A, B>(description: string, a: Schema<A>, b: Schema<B>): Schema<A | B> {
  const pick = (value: unknown): JsonSchema => (allows(a, value) ? a : b);
  return {
    ...a,
    ...b,
    valueType: undefined,
    type: [a.type ?? [], b.type ?? []].flat(),
    description,
    check: (value) => pick(value).check?.(value) ?? [],
    normalize: (value) => pick(value).normalize?.(value) ?? value,
  };
}

export function refine<T>(schema: Schema<T>, check: (value: T) => FieldError[]): Schema<T> {
  return {
    ...schema,
    check: (value) => [...(schema.check?.(value) ?? []), ...check(unsafeCast<T>(value))],
  };
}

export function transform<A, B>(schema: Schema<A>, normalize: (value: A) => B): Schema<B> {
  return {
    ...schema,
    valueType: undefined,
    normalize: (value) => normalize(unsafeCast<A>(schema.normalize?.(value) ?? value)),
  };
}

export function described<T>(description: string, schema: Schema<T>): Schema<T> {
  return { ...schema, description };
}

export function typesOf(schema: JsonSchema | undefined): JsonType[] {
  if (schema?.["x-kubernetes-int-or-string"]) return ["integer", "string"];
  return [schema?.type ?? []].flat();
}

function allows(schema: JsonSchema, value: unknown): boolean {
  const actual = Array.isArray(value) ? "array" : typeof value;
  return typesOf(schema).some(
    (type) => type === actual || (type === "integer" && actual === "number"),
  );
}

/** The schema of one of an object's keys, if it has one. */
export function fieldSchema(schema: JsonSchema | undefined, key: string): JsonSchema | undefined {
  if (schema?.properties !== undefined && Object.hasOwn(schema.properties, key)) {
    return schema.properties[key];
  }
  return typeof schema?.additionalProperties === "object" ? schema.additionalProperties : undefined;
}
