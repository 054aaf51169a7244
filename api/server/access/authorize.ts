// Who a caller is, what it may do, and the audit log of what it did.

import { LOGS_PATH } from "../../wire/log-filter.ts";
import { DASHBOARD_LINKS_PATH } from "../../wire/messages.ts";
import { JOIN_PATH, ROUTED_PATH } from "../../wire/node-calls.ts";
import { ApiError } from "../../wire/status.ts";
import { USAGE_PATH } from "../../wire/usage.ts";
import type { WatchCache } from "../storage/watch-cache.ts";
import { type Action, describeAction } from "../target.ts";
import { nodeMay } from "./node-rules.ts";
import { rolesAllow, routeOf } from "./roles.ts";
import { runMay } from "./run-rules.ts";
import { Group, isSuperuser, type User } from "./user.ts";

/** These check the caller's right to what it asks about. */
const SELF_CHECKING_PATHS = new Set<string | undefined>([
  ROUTED_PATH,
  LOGS_PATH,
  USAGE_PATH,
  DASHBOARD_LINKS_PATH,
]);

export function allows(cache: WatchCache, user: User, action: Action): boolean {
  if (isSuperuser(user)) return true;
  if (user.groups.includes(Group.joiners)) return action.path === JOIN_PATH;
  if (isOpenToAll(action) || SELF_CHECKING_PATHS.has(action.path)) return true;
  if (user.node !== undefined) return nodeMay(cache, user.node, action);
  if (user.run !== undefined) return runMay(cache, user.run, action);
  // The node's own API goes on to check the caller's right to each task that it touches.
  if (routeOf(action) === "nodes/proxy") {
    return action.verb !== "get" || rolesAllow(cache, user, { ...action, subresource: undefined });
  }
  return rolesAllow(cache, user, action);
}

export function requireRight(cache: WatchCache, user: User, action: Action): void {
  if (allows(cache, user, action)) return;
  throw new ApiError("Forbidden", `"${user.name}" may not ${describeAction(action)}`);
}

/** What any client needs in order to find its way. */
function isOpenToAll({ verb, path, group, resource }: Action): boolean {
  if (path !== undefined) return verb === "get" && /^\/(version|api|apis|openapi)(\/|$)/.test(path);

  return group === "authorization.k8s.io" && resource === "selfsubjectaccessreviews";
}
