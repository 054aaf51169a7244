import { BUILT_INS } from "../../objects/built-ins.ts";
import { groupOf, OUR_API } from "../../objects/definition.ts";
import { type Grant, READ } from "../../objects/grants.ts";
import { CONTENT } from "../../objects/image.ts";
import type { PolicyRule } from "../../objects/rbac.ts";

/** The rules that the kinds' definitions grant to any of `roles`. */
function rulesFor(...roles: Grant["role"][]): PolicyRule[] {
  const rules = new Map<string, PolicyRule & { resources: string[] }>();
  const add = (verbs: readonly string[], group: string, resource: string): void => {
    const key = `${group} ${verbs.join()}`;
    const rule = rules.get(key) ?? { verbs: [...verbs], apiGroups: [group], resources: [] };
    rule.resources.push(resource);
    rules.set(key, rule);
  };
  for (const { apiVersion, plural, grants = [] } of BUILT_INS) {
    for (const { role, verbs, subresource } of grants) {
      if (!roles.includes(role)) continue;
      add(verbs, groupOf(apiVersion), subresource ? `${plural}/${subresource}` : plural);
    }
  }
  // These are not objects, so they have no definition.
  add(READ, groupOf(OUR_API), "heartbeats");
  if (roles.includes("edit")) add(["get", "create", "update"], groupOf(OUR_API), CONTENT.plural);
  return Array.from(rules.values());
}

/** Written at every start, so that they grow with the product. */
export const BUILT_IN_ROLES: Record<string, PolicyRule[]> = {
  view: rulesFor("view"),
  edit: rulesFor("view", "edit"),
  admin: rulesFor("view", "edit", "admin"),
  "cluster-admin": [
    { verbs: ["*"], apiGroups: ["*"], resources: ["*"] },
    { verbs: ["*"], nonResourceURLs: ["*"] },
  ],
};
