import { isIP } from "node:net";
import { Ajv, type ErrorObject, type SchemaObject, type ValidateFunction } from "ajv";
import { fullFormats } from "ajv-formats/dist/formats.js";
import { RE2JS } from "re2js";
import { getPath, isList, mapValues, unsafeCast } from "../../system/json.ts";
import { didYouMean, type Path, type FieldError } from "./field-error.ts";
import { type JsonSchema, typesOf } from "./schema.ts";

const PLAIN_KEYWORDS = [
  "pattern",
  "multipleOf",
  "minLength",
  "maxLength",
  "minItems",
  "maxItems",
  "minProperties",
  "maxProperties",
] as const;

const MAX_PROBLEMS = 100;

const FORMATS = {
  "date-time": fullFormats["date-time"],
  date: fullFormats.date,
  ipv4: fullFormats.ipv4,
  ipv6: fullFormats.ipv6,
  uuid: fullFormats.uuid,
  hostname: fullFormats.hostname,
  uri: (value: string) => URL.canParse(value) || value.startsWith("/"),
  email: (value: string) => /^[^@\s]+@[^@\s]+$/.test(value),
  byte: (value: string) =>
    /^[A-Za-z0-9+/\r\n]*={0,2}[\r\n]*$/.test(value) &&
    value.replaceAll(/[\r\n]/g, "").length % 4 === 0,
  cidr: (value: string) => {
    const [, address = "", bits] = /^(.*)\/(\d{1,3})$/.exec(value) ?? [];
    return isIP(address) > 0 && Number(bits) <= (isIP(address) === 4 ? 32 : 128);
  },
  duration: /^[-+]?(0|((\d+(\.\d*)?|\.\d+) ?[a-zµ]+ ?)+)$/i,
  int32: { type: "number", validate: (value: number) => value >= -(2 ** 31) && value < 2 ** 31 },
} as const;

/** Users' patterns are Go's, and must not be able to stall the server: RE2 gives both. */
export function linearPattern(source: string): { test(text: string): boolean; toString(): string } {
  const compiled = RE2JS.compile(source);
  return { test: (text) => compiled.matcher(text).find(), toString: () => source };
}

function newAjv(): Ajv {
  return new Ajv({
    allErrors: true,
    verbose: true,
    strict: false,
    meta: false,
    validateSchema: false,
    ownProperties: true,
    messages: true,
    multipleOfPrecision: 9,
    formats: FORMATS,
    code: {
      optimize: false,
      regExp: Object.assign((source: string) => linearPattern(source), { code: "" }),
    },
  });
}

/** Throws if any part of a schema cannot be compiled. */
export function assertCompiles(schema: JsonSchema): void {
  const whole = (part: JsonSchema): SchemaObject => forAjv(part, whole);
  newAjv().compile(whole(schema));
}

/**
 * Compiles a schema's keywords. Most values use little of their schema, so each mapping in it is
 * compiled when a value first has it. Each schema has its own Ajv, which would otherwise keep it for ever.
 */
export function compileKeywords(schema: JsonSchema): (value: unknown) => FieldError[] {
  const compiled = new Map<JsonSchema, ValidateFunction>();
  const deferring = (part: JsonSchema): SchemaObject =>
    part.properties === undefined ? forAjv(part, deferring) : { deferred: () => part };

  function validatorOf(part: JsonSchema): ValidateFunction {
    const validate = compiled.get(part) ?? ajv.compile(forAjv(part, deferring));
    compiled.set(part, validate);
    return validate;
  }

  // It reports only that a mapping is wrong, since Ajv copies all its errors for each that a keyword adds.
  const ajv = newAjv().addKeyword({
    keyword: "deferred",
    errors: false,
    compile: (part: () => JsonSchema) => (value: unknown) => validatorOf(part())(value),
  });

  function* errorsOf(part: JsonSchema, value: unknown, at: string): Iterable<ErrorObject> {
    const validate = validatorOf(part);
    for (const error of validate(value) ? [] : (validate.errors ?? [])) {
      // The errors of each failed alternative would only confuse.
      if (/\/(anyOf|oneOf)\/\d/.test(error.schemaPath)) continue;
      const instancePath = at + error.instancePath;
      if (error.keyword !== "deferred") yield { ...error, instancePath };
      else yield* errorsOf(unsafeCast<() => JsonSchema>(error.schema)(), error.data, instancePath);
    }
  }

  return (value) => {
    const problems: FieldError[] = [];
    for (const error of errorsOf(schema, value, "")) {
      if (problems.push(explain(error, value)) === MAX_PROBLEMS) break;
    }
    return problems;
  };
}

/** Ajv turns schemas into code, so it is given known keywords only. */
function forAjv(schema: JsonSchema, child: (part: JsonSchema) => SchemaObject): SchemaObject {
  const types = typesOf(schema);
  const { additionalProperties, format } = schema;
  const keywords = {
    ...Object.fromEntries(PLAIN_KEYWORDS.map((keyword) => [keyword, schema[keyword]])),
    required: schema["x-kubernetes-embedded-resource"]
      ? ["apiVersion", "kind", ...(schema.required ?? [])]
      : schema.required,
    type: types.length === 0 ? undefined : [...types, ...(schema.nullable ? ["null"] : [])],
    enum: schema.enum && (schema.nullable ? [...schema.enum, null] : schema.enum),
    format: format !== undefined && Object.hasOwn(FORMATS, format) ? format : undefined,
    [schema.exclusiveMinimum ? "exclusiveMinimum" : "minimum"]: schema.minimum,
    [schema.exclusiveMaximum ? "exclusiveMaximum" : "maximum"]: schema.maximum,
    properties: schema.properties && mapValues(schema.properties, child),
    additionalProperties:
      typeof additionalProperties === "object" ? child(additionalProperties) : undefined,
    items: schema.items && child(schema.items),
    allOf: schema.allOf?.map(child),
    anyOf: schema.anyOf?.map(child),
    oneOf: schema.oneOf?.map(child),
    not: schema.not && child(schema.not),
  };
  return Object.fromEntries(Object.entries(keywords).filter(([, value]) => value !== undefined));
}

const TYPE_NAMES: Record<string, string> = {
  object: "a mapping",
  array: "a list",
  string: "a string",
  integer: "a whole number",
  number: "a number",
  boolean: "true or false",
};

function explain(error: ErrorObject, root: unknown): FieldError {
  const path = pathOf(error.instancePath, root);
  const value = getPath(root, path);
  const parameter = (name: string): unknown => getPath(error.params, [name]);
  switch (error.keyword) {
    case "required":
      return { path: [...path, String(parameter("missingProperty"))], message: "is required" };
    case "type": {
      const wanted = [parameter("type")]
        .flat()
        .map((type) => TYPE_NAMES[String(type)] ?? String(type));
      return { path, message: `must be ${wanted.join(" or ")}, not ${describe(value)}` };
    }
    case "enum": {
      const allowed = [parameter("allowedValues")].flat().map(String);
      const hint = typeof value === "string" ? didYouMean(value, allowed) : "";
      return { path, message: `must be one of ${allowed.filter(Boolean).join(", ")}${hint}` };
    }
    case "format":
      return {
        path,
        message:
          parameter("format") === "byte"
            ? "must be base64"
            : `must be a valid ${String(parameter("format"))}`,
      };
    default: {
      const empty = /^min[A-Z]/.test(error.keyword) && parameter("limit") === 1;
      return {
        path,
        message: empty
          ? "must not be empty"
          : (error.message?.replace("NOT", "not") ?? "is not valid"),
      };
    }
  }
}

/** Names a value's type and never its content, which may be a secret. */
function describe(value: unknown): string {
  if (value === null) return "empty";
  if (typeof value === "boolean") return "a boolean";
  return TYPE_NAMES[isList(value) ? "array" : typeof value] ?? typeof value;
}

function pathOf(pointer: string, root: unknown): Path {
  const path: (string | number)[] = [];
  for (const token of pointer.split("/").slice(1)) {
    const key = token.replaceAll("~1", "/").replaceAll("~0", "~");
    path.push(isList(getPath(root, path)) ? Number(key) : key);
  }
  return path;
}
