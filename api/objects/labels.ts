import { getOwn } from "../../system/json.ts";

export interface Requirement {
  key: string;
  operator: "In" | "NotIn" | "Exists" | "DoesNotExist" | "Gt" | "Lt";
  values?: string[];
}

export function meets({ operator, values = [] }: Requirement, value: string | undefined): boolean {
  if (value === undefined) return operator === "NotIn" || operator === "DoesNotExist";
  if (operator === "In" || operator === "NotIn") {
    return values.includes(value) === (operator === "In");
  }
  if (operator === "Gt") return Number(value) > Number(values[0]);
  if (operator === "Lt") return Number(value) < Number(values[0]);
  return operator === "Exists";
}

export function matchesLabels(
  requirements: readonly Requirement[],
  labels: Record<string, string> | undefined,
): boolean {
  return requirements.every((requirement) => meets(requirement, getOwn(labels, requirement.key)));
}

export function hasLabels(
  wanted: Record<string, string>,
  labels: Record<string, string> | undefined,
): boolean {
  return Object.entries(wanted).every(([key, value]) => getOwn(labels, key) === value);
}
