import { getPath, getOwn } from "../../system/json.ts";
import { meets, type Requirement } from "../objects/labels.ts";
import { LABEL_KEY } from "../schema/scalars.ts";
import { ApiError } from "./status.ts";

function fieldValue(object: unknown, field: string): string {
  const value = getPath(object, field.split("."));
  return typeof value === "string" ? value : (JSON.stringify(value) ?? "");
}

export function matchesFields(requirements: readonly Requirement[], object: unknown): boolean {
  return requirements.every((requirement) =>
    meets(requirement, fieldValue(object, requirement.key)),
  );
}

/** The one value that a selector allows for `key`, if it fixes one. */
export function pinnedValue(requirements: readonly Requirement[], key: string): string | undefined {
  return requirements.find(
    (each) => each.key === key && each.operator === "In" && each.values?.length === 1,
  )?.values?.[0];
}

/** Parses `a=b,c!=d,e in (f,g),h notin (i),j,!k`. */
export function parseLabelSelector(selector: string): Requirement[] {
  if (selector.trim() === "") return [];
  return (selector.match(/(?:[^,()]|\([^()]*\)|[()])+|(?<=^|,)(?=,|$)/g) ?? []).map((term) => {
    const requirement = parseTerm(term.trim());
    if (requirement !== undefined && LABEL_KEY.allows(requirement.key)) return requirement;
    throw new ApiError(
      "BadRequest",
      `"${term}" in the label selector is not KEY, !KEY, KEY=VALUE, KEY!=VALUE, KEY in (A,B) or KEY notin (A,B)`,
    );
  });
}

function parseTerm(term: string): Requirement | undefined {
  const [, negated, bare] = /^(!?)\s*([-\w./]+)$/.exec(term) ?? [];
  if (bare !== undefined) return { key: bare, operator: negated ? "DoesNotExist" : "Exists" };
  const [, key, sign, value = ""] = /^([-\w./]+)\s*(==|=|!=|>|<)\s*([-\w.]*)$/.exec(term) ?? [];
  if (key !== undefined) {
    const operator =
      getOwn<Requirement["operator"]>({ "!=": "NotIn", ">": "Gt", "<": "Lt" }, sign ?? "") ?? "In";
    return { key, operator, values: [value] };
  }
  const [, member, word, values = ""] =
    /^([-\w./]+)\s+(in|notin)\s*\(([-\w.,\s]*)\)$/.exec(term) ?? [];
  if (member === undefined) return undefined;
  return {
    key: member,
    operator: word === "in" ? "In" : "NotIn",
    values: values.split(",").map((each) => each.trim()),
  };
}

/** Parses `a.b=c,d!=e`. */
export function parseFieldSelector(selector: string): Requirement[] {
  return selector
    .split(/(?<!\\),/)
    .filter(Boolean)
    .map((term) => {
      const [, key, sign, value = ""] = /^([\w.]+)(==|=|!=)(.*)$/s.exec(term) ?? [];
      if (key === undefined) {
        throw new ApiError(
          "BadRequest",
          `"${term}" in the field selector is not FIELD=VALUE or FIELD!=VALUE`,
        );
      }
      return {
        key,
        operator: sign === "!=" ? "NotIn" : "In",
        values: [value.replaceAll(/\\(.)/g, "$1")],
      };
    });
}

export function nameSelector(name: string): string {
  return `metadata.name=${name.replaceAll(/[\\,=]/g, "\\$&")}`;
}
