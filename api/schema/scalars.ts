import { problemIf, type FieldError } from "./field-error.ts";
import { refine, integer, map, transform, type Schema, string } from "./schema.ts";
import { parseDuration, parseQuantity } from "./units.ts";

/** A rule for a name, and how to say it. */
export interface NameRule {
  allows(name: string): boolean;
  wants: string;
}

function rule(pattern: RegExp, maxLength: number, made: string): NameRule {
  return {
    allows: (name) => name.length <= maxLength && pattern.test(name),
    wants: `at most ${maxLength} ${made}`,
  };
}

export function dnsLabel(maxLength: number): NameRule {
  return rule(
    /^[a-z0-9]([-a-z0-9]*[a-z0-9])?$/,
    maxLength,
    'lower-case letters, digits and "-", starting and ending with a letter or digit',
  );
}

export function dnsName(maxLength: number): NameRule {
  return rule(
    /^(?!.*(\.\.|\.-|-\.))[a-z0-9]([-a-z0-9.]*[a-z0-9])?$/,
    maxLength,
    'lower-case letters, digits, "-" and ".", starting and ending with a letter or digit',
  );
}

export const DNS_LABEL: NameRule = dnsLabel(63);
export const DNS_NAME: NameRule = dnsName(253);
export const PATH_SEGMENT: NameRule = rule(
  /^(?!\.\.?$)[^/%\p{Cc}]+$/u,
  253,
  'characters, without "/" or "%"',
);
export const DATA_KEY: NameRule = rule(
  /^(?!\.\.|\.$)[-\w.]+$/,
  253,
  'letters, digits, "-", "_" and "."',
);
export const VARIABLE_NAME: NameRule = rule(
  /^[^=\s\p{Cc}]+$/u,
  253,
  'characters, without "=" or spaces',
);
export const LABEL_VALUE: NameRule = rule(
  /^([A-Za-z0-9]([-\w.]*[A-Za-z0-9])?)?$/,
  63,
  'letters, digits, "-", "_" and ".", starting and ending with a letter or digit',
);
export const LABEL_KEY: NameRule = rule(
  /^([a-z0-9][-a-z0-9.]{0,252}\/)?\w([-\w.]{0,61}\w)?$/,
  317,
  'characters: an optional "domain/", then up to 63 letters, digits, "-", "_" and "."',
);

export function nameProblems(nameRule: NameRule, value: string): FieldError[] {
  return problemIf(
    !nameRule.allows(value),
    [],
    `"${value.slice(0, 80)}" must be ${nameRule.wants}`,
  );
}

export function named(description: string, nameRule: NameRule = DNS_NAME): Schema<string> {
  return refine(string(description), (value) => nameProblems(nameRule, value));
}

export function keyedBy<T>(
  description: string,
  keyRule: NameRule,
  values: Schema<T>,
): Schema<Record<string, T>> {
  return refine(map(description, values), (entries) =>
    Object.keys(entries).flatMap((key) =>
      problemIf(!keyRule.allows(key), [key], `the key must be ${keyRule.wants}`),
    ),
  );
}

export function labels(description: string): Schema<Record<string, string>> {
  return keyedBy(description, LABEL_KEY, named("", LABEL_VALUE));
}

/** Text that is handed to a process, where a NUL would end it early. */
export function argument(description: string): Schema<string> {
  return refine(string(description), (value) =>
    problemIf(value.includes("\0"), [], "must not hold a NUL character"),
  );
}

export function quantity(description: string): Schema<string> {
  const schema: Schema<string | number> = { type: ["string", "number"], description };
  return transform(
    refine(schema, (value) =>
      problemIf(
        parseQuantity(value) === undefined,
        [],
        `"${value}" is not a quantity such as 500m, 2, 64Mi or 1Gi`,
      ),
    ),
    String,
  );
}

export function duration(description: string, atLeastMs: number = 0): Schema<string> {
  return refine(string(description), (value) => {
    const ms = parseDuration(value);
    if (ms === undefined) {
      return [
        { path: [], message: `"${value}" is not a duration such as 500ms, 30s, 10m or 1h30m` },
      ];
    }
    return problemIf(ms < atLeastMs, [], `must be at least ${atLeastMs}ms`);
  });
}

export function port(description: string): Schema<number> {
  return integer(description, { minimum: 1, maximum: 65_535 });
}

export function intOrString(description: string): Schema<number | string> {
  return { description, "x-kubernetes-int-or-string": true };
}

/** A port's number, or the name of one. */
export function portOrName(description: string): Schema<number | string> {
  return transform({ ...intOrString(description), minimum: 1, maximum: 65_535 }, (value) =>
    /^\d+$/.test(String(value)) ? Number(value) : value,
  );
}

export function time(description: string): Schema<string> {
  return string(description, { format: "date-time" });
}

/** Permission bits. In YAML, a leading zero makes them octal. */
export function fileMode(description: string): Schema<number> {
  return integer(description, { minimum: 0, maximum: 0o777, format: "file-mode" });
}

export function absolutePath(description: string): Schema<string> {
  return refine(argument(description), (value) =>
    problemIf(!value.startsWith("/"), [], 'must start with "/"'),
  );
}

export function escapes(path: string): boolean {
  return path === "" || path.startsWith("/") || path.split("/").includes("..");
}

export function relativePath(description: string): Schema<string> {
  return refine(argument(description), (value) =>
    problemIf(escapes(value), [], 'must be a relative path without ".."'),
  );
}

/** A problem unless exactly one of `fields` is set. */
export function exactlyOne<T extends object>(
  value: T,
  fields: readonly (keyof T & string)[],
): FieldError[] {
  const given = fields.filter((field) => value[field] !== undefined);
  return problemIf(given.length !== 1, [], `needs exactly one of ${fields.join(", ")}`);
}
