import { validate } from "../schema/validate.ts";
import { type Fields, fieldSchema, type JsonSchema, type Schema } from "../schema/schema.ts";
import { isList, isObject, sameJson, unsafeCast } from "../../system/json.ts";
import { InvalidInput } from "./diagnostic.ts";
import type { FieldLocation } from "./field-location.ts";

// A foreign format's schema names every real field, so that a typo can be told from a field that
// is not honoured.

export interface UnsupportedField extends JsonSchema {
  loss?: { why: string; grave: boolean; harmless: readonly unknown[] };
  /** For an object: the field that a key stands for, where keys cannot all be listed. */
  otherField?(key: string): UnsupportedField | undefined;
}

/** A field that is not honoured. `harmless` values ask for what happens anyway. */
export function ignored(why: string, ...harmless: unknown[]): UnsupportedField {
  return { loss: { why, grave: false, harmless } };
}

/** A field whose loss weakens isolation or loses data. */
export function unsafe(why: string, ...harmless: unknown[]): UnsupportedField {
  return { loss: { why, grave: true, harmless } };
}

/** An object in which the keys that match are not honoured. */
export function ignoringKeys<T>(
  pattern: RegExp,
  why: string,
  schema: Schema<T>,
): Schema<T> & UnsupportedField {
  return { ...schema, otherField: (key) => (pattern.test(key) ? ignored(why) : undefined) };
}

/** An object with the fields of `schema`, and more. */
export function widened<T>(schema: Schema<T>, more: Fields): Schema<T> {
  return { ...schema, properties: { ...schema.properties, ...more } };
}

/** The same schema for each of some fields, whose names are separated by spaces. */
export function sameSchemaFor(names: string, schema: JsonSchema): Fields {
  return Object.fromEntries(names.split(" ").map((name) => [name, schema]));
}

function isEmpty(value: unknown): boolean {
  return value === null || value === "" || sameJson(value, []) || sameJson(value, {});
}

/** `value` without the fields that are not honoured, each of which is reported. */
export function dropUnsupported(
  schema: UnsupportedField | undefined,
  value: unknown,
  location: FieldLocation,
): unknown {
  if (schema === undefined) return value;
  if (isList(value)) {
    return value.map((item, i) => dropUnsupported(schema.items, item, location.at(i)));
  }
  if (!isObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, item]) => {
      const field: UnsupportedField | undefined =
        schema.otherField?.(key) ?? fieldSchema(schema, key);
      if (field?.loss === undefined) return [[key, dropUnsupported(field, item, location.at(key))]];
      const { why, grave, harmless } = field.loss;
      if (!isEmpty(item) && !harmless.some((each) => sameJson(each, item))) {
        location.at(key)[grave ? "warnGravely" : "warn"](`is not honoured: ${why}`);
      }
      return [];
    }),
  );
}

/** What is honoured of `given`. Throws if any of it is unknown or has the wrong shape. */
export function parseSupported<T>(schema: Schema<T>, given: unknown, location: FieldLocation): T {
  const { value, problems, unknown } = validate(schema, dropUnsupported(schema, given, location));
  const wrong = [...unknown, ...problems].flatMap(
    ({ path, message }) => location.at(...path).refusal(message).diagnostics,
  );
  if (wrong.length > 0) throw new InvalidInput(wrong);
  return unsafeCast<T>(value);
}
