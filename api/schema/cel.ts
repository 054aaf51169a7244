import type { ParseResult } from "@marcbachmann/cel-js";
import { isList, isObject, getOwn } from "../../system/json.ts";
import { itemIdentity } from "./validate.ts";
import { celEnvironment, compile, firstLine, OverBudget, withinBudget } from "./cel-programs.ts";
import { parsePath, type Path, type FieldError } from "./field-error.ts";
import { fieldSchema, type JsonSchema, type Rule, typesOf } from "./schema.ts";

const CEL_KEYWORDS = new Set(
  "true false null in as break const continue else for function if import let loop package namespace return var void while".split(
    " ",
  ),
);

const environment = celEnvironment({ self: "dyn", oldSelf: "dyn" });

const programs = new WeakMap<Rule, ParseResult | undefined>();

/** Why a rule cannot be evaluated, if it cannot. Such a rule is skipped. */
export function ruleDefect(rule: Rule): string | undefined {
  try {
    if (rule.optionalOldSelf) return "optionalOldSelf is not supported";
    programs.set(rule, compile(environment, rule.rule));
    return undefined;
  } catch (error) {
    return firstLine(error);
  }
}

function programOf(rule: Rule): ParseResult | undefined {
  if (!programs.has(rule) && ruleDefect(rule) !== undefined) programs.set(rule, undefined);
  return programs.get(rule);
}

/** Evaluates every `x-kubernetes-validations` rule of a schema, within a time budget. */
export function ruleProblems(schema: JsonSchema, value: unknown, old: unknown): FieldError[] {
  const problems: FieldError[] = [];
  try {
    withinBudget(() => visit(schema, value, old, [], problems));
  } catch (error) {
    if (!(error instanceof OverBudget)) throw error;
    problems.push({ path: [], message: `its validation rules ${error.message}` });
  }
  return problems;
}

function visit(
  schema: JsonSchema | undefined,
  value: unknown,
  old: unknown,
  path: Path,
  problems: FieldError[],
): void {
  if (schema === undefined || value === null) return;
  for (const rule of schema["x-kubernetes-validations"] ?? []) {
    if (old === undefined && /\boldSelf\b/.test(rule.rule)) continue;
    const message = violation(rule, schema, value, old);
    if (message !== undefined) {
      problems.push({
        path: [...path, ...parsePath((rule.fieldPath ?? "").replaceAll("'", ""))],
        message,
      });
    }
  }
  if (isList(value)) {
    const before = new Map(
      (isList(old) ? old : []).map((item) => [itemIdentity(schema, item), item]),
    );
    before.delete(undefined);
    for (const [i, item] of value.entries()) {
      visit(schema.items, item, before.get(itemIdentity(schema, item)), [...path, i], problems);
    }
  } else if (isObject(value)) {
    for (const [key, item] of Object.entries(value)) {
      visit(
        fieldSchema(schema, key),
        item,
        isObject(old) ? getOwn(old, key) : undefined,
        [...path, key],
        problems,
      );
    }
  }
}

function violation(
  rule: Rule,
  schema: JsonSchema,
  value: unknown,
  old: unknown,
): string | undefined {
  const program = programOf(rule);
  try {
    const variables = { self: toCel(schema, value), oldSelf: toCel(schema, old) ?? null };
    if (program === undefined || program(variables) === true) return undefined;
    if (rule.messageExpression !== undefined) {
      return String(compile(environment, rule.messageExpression)(variables));
    }
    return rule.message ?? `failed the rule ${rule.rule}`;
  } catch (error) {
    return `${rule.message ?? `failed the rule ${rule.rule}`} (${firstLine(error)})`;
  }
}

/** By `format`, the texts that CEL has types of its own for. */
const TYPED_TEXTS: Record<string, (text: string) => unknown> = {
  "date-time": (text) => new Date(text),
  date: (text) => new Date(text),
  byte: (text) => new Uint8Array(Buffer.from(text, "base64")),
  duration: (text) => environment.evaluate("duration(self)", { self: text }),
};

/** CEL tells integers from doubles, and spells awkward property names with escapes. */
function toCel(schema: JsonSchema | undefined, value: unknown): unknown {
  if (typeof value === "number") {
    return Number.isInteger(value) && !typesOf(schema).includes("number") ? BigInt(value) : value;
  }
  if (typeof value === "string") return getOwn(TYPED_TEXTS, schema?.format ?? "")?.(value) ?? value;
  if (isList(value)) return value.map((item) => toCel(schema?.items, item));
  if (!isObject(value)) return value;
  return new Map(
    Object.entries(value).flatMap(([key, item]) => {
      const converted = toCel(fieldSchema(schema, key), item);
      const names = getOwn(schema?.properties, key) === undefined ? [key] : [key, escaped(key)];
      return names.map((name) => [name, converted] as const);
    }),
  );
}

function escaped(property: string): string {
  if (CEL_KEYWORDS.has(property)) return `__${property}__`;
  return property
    .replaceAll("__", "__underscores__")
    .replaceAll(".", "__dot__")
    .replaceAll("-", "__dash__")
    .replaceAll("/", "__slash__");
}
