import { type JsonObject, mapValues } from "../../system/json.ts";
import { type JsonSchema, typesOf } from "./schema.ts";

function withChildren(schema: JsonSchema, convert: (child: JsonSchema) => JsonObject): JsonObject {
  const {
    check: _check,
    growth: _growth,
    normalize: _normalize,
    properties,
    additionalProperties,
    items,
    ...rest
  } = schema;
  return {
    ...rest,
    description: rest.description || undefined,
    properties: properties && mapValues(properties, convert),
    additionalProperties:
      typeof additionalProperties === "object"
        ? convert(additionalProperties)
        : additionalProperties,
    items: items && convert(items),
  };
}

/** OpenAPI 3.0 has one type per field, so a field with several is published as open. */
export function toOpenApi(schema: JsonSchema): JsonObject {
  const published = withChildren(schema, toOpenApi);
  if (!Array.isArray(schema.type)) return published;
  const { description, properties } = published;
  return { description, properties, "x-kubernetes-preserve-unknown-fields": true };
}

/** For editors: strict about unknown fields, and lenient where YAML reads text as something else. */
export function toJsonSchema(schema: JsonSchema): JsonObject {
  const {
    exclusiveMinimum,
    exclusiveMaximum,
    nullable: _nullable,
    ...published
  } = withChildren(schema, toJsonSchema);
  const types = typesOf(schema);
  const freeText = types.includes("string") && schema.enum === undefined;
  const closed = schema.properties !== undefined && !schema["x-kubernetes-preserve-unknown-fields"];
  return {
    ...published,
    type:
      types.length === 0
        ? undefined
        : [...new Set(freeText ? [...types, "number", "boolean"] : types)],
    format: undefined,
    exclusiveMinimum: exclusiveMinimum === true ? schema.minimum : undefined,
    exclusiveMaximum: exclusiveMaximum === true ? schema.maximum : undefined,
    additionalProperties: published.additionalProperties ?? (closed ? false : undefined),
  };
}
