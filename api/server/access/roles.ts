import {
  ClusterRoleBindings,
  ClusterRoles,
  type PolicyRule,
  type RoleBinding,
  RoleBindings,
  Roles,
} from "../../objects/rbac.ts";
import { serviceAccountUser } from "../../objects/service-account.ts";
import type { WatchCache } from "../storage/watch-cache.ts";
import type { Action } from "../target.ts";
import { editingStepsOf, isSuperuser, type User } from "./user.ts";

export const EDIT: RoleBinding["roleRef"] = { kind: "ClusterRole", name: "edit" };

export function rulesOfRole(
  cache: WatchCache,
  { kind, name }: RoleBinding["roleRef"],
  namespace: string | undefined,
): PolicyRule[] | undefined {
  const role =
    kind === "Role" ? cache.get(Roles, { namespace, name }) : cache.get(ClusterRoles, { name });
  return role && (role.rules ?? []);
}

export function binds({ subjects = [], metadata }: RoleBinding, user: User): boolean {
  return subjects.some(({ kind, name, namespace = metadata.namespace }) => {
    if (kind === "Group") return user.groups.includes(name);
    return user.name === (kind === "User" ? name : serviceAccountUser(namespace, name));
  });
}

/** The rules that a user holds in a namespace or, with none, everywhere. */
export function rulesOf(
  cache: WatchCache,
  user: User,
  namespace: string | undefined,
): PolicyRule[] {
  const bindings = [
    ...cache.list(ClusterRoleBindings),
    ...(namespace === undefined ? [] : cache.list(RoleBindings, namespace)),
  ];
  const roles = bindings.filter((binding) => binds(binding, user)).map(({ roleRef }) => roleRef);
  if (namespace !== undefined && user.groups.includes(editingStepsOf(namespace))) roles.push(EDIT);
  return roles.flatMap((role) => rulesOfRole(cache, role, namespace) ?? []);
}

function permits(
  rule: PolicyRule,
  { verb, path, group = "", resource, subresource, name }: Action,
): boolean {
  const has = (values: string[] | undefined, wanted: string): boolean =>
    values?.some((value) => value === "*" || value === wanted) ?? false;
  if (!has(rule.verbs, verb)) return false;
  if (path !== undefined) {
    return (rule.nonResourceURLs ?? []).some((url) =>
      url.endsWith("*") ? path.startsWith(url.slice(0, -1)) : url === path,
    );
  }
  const named =
    !rule.resourceNames?.length || (name !== undefined && rule.resourceNames.includes(name));
  const covered =
    subresource === undefined
      ? has(rule.resources, resource ?? "")
      : has(rule.resources, `${resource}/${subresource}`) ||
        has(rule.resources, `*/${subresource}`);
  return named && covered && has(rule.apiGroups, group);
}

export function rolesAllow(cache: WatchCache, user: User, action: Action): boolean {
  // A namespace's own members may read it, but not change it: its labels grant host access.
  const readsOwnNamespace =
    action.resource === "namespaces" && action.group === "" && action.verb === "get";
  return rulesOf(cache, user, readsOwnNamespace ? action.name : action.namespace).some((rule) =>
    permits(rule, action),
  );
}

function* actionsIn({
  verbs,
  apiGroups = [],
  resources = [],
  resourceNames,
  nonResourceURLs = [],
}: PolicyRule): Iterable<Action> {
  for (const verb of new Set(verbs)) {
    for (const path of nonResourceURLs) yield { verb, path };
    for (const group of new Set(apiGroups)) {
      for (const written of new Set(resources)) {
        const [resource, ...below] = written.split("/");
        const subresource = below.length === 0 ? undefined : below.join("/");
        for (const name of resourceNames?.length ? resourceNames : [undefined]) {
          yield { verb, group, resource, subresource, name };
        }
      }
    }
  }
}

/** A rule is a product of lists, so a small one can stand for very many rights. */
const MAX_RIGHTS = 50_000;

/** A right in `rules` that `user` does not hold in `namespace`, if there is one. */
export function rightLacked(
  cache: WatchCache,
  user: User,
  rules: readonly PolicyRule[],
  namespace: string | undefined,
): Action | undefined {
  if (isSuperuser(user)) return undefined;
  const held = rulesOf(cache, user, namespace);
  let checked = 0;
  for (const rule of rules) {
    for (const action of actionsIn(rule)) {
      if (++checked > MAX_RIGHTS || !held.some((own) => permits(own, action))) {
        return { ...action, namespace };
      }
    }
  }
  return undefined;
}

/** `GROUP/RESOURCE/SUBRESOURCE`, without the parts that it lacks. */
export function routeOf({ group, resource, subresource }: Action): string {
  return [group, resource, subresource].filter(Boolean).join("/");
}
