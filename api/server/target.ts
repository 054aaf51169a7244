import { groupOf } from "../objects/definition.ts";
import type { Requirement } from "../objects/labels.ts";
import { parseFieldSelector, parseLabelSelector, pinnedValue } from "../wire/selectors.ts";
import { ApiError } from "../wire/status.ts";
import { type Call, flagOf } from "./call.ts";

/** What a request wants to do, in the terms that roles use. */
export interface Action {
  verb: string;
  /** Set for paths that name no resource. */
  path?: string;
  group?: string;
  resource?: string;
  subresource?: string;
  namespace?: string;
  name?: string;
  fields?: Requirement[];
  labels?: Requirement[];
}

/** A request for a resource, taken apart. */
export interface Target extends Action {
  apiVersion: string;
  group: string;
  resource: string;
  /** The path's segments after the subresource. */
  rest: string[];
  fields: Requirement[];
  labels: Requirement[];
}

const VERBS: Record<string, string> = {
  GET: "get",
  POST: "create",
  PUT: "update",
  PATCH: "patch",
  DELETE: "delete",
};

/** These arrive as GET requests, but a reader must not be able to use them. */
const INTERACTIVE = new Set(["exec", "portforward"]);

export function segmentsOf(path: string): string[] {
  try {
    return path.split("/").filter(Boolean).map(decodeURIComponent);
  } catch (error) {
    if (!(error instanceof URIError)) throw error;
    throw new ApiError("BadRequest", "the path is not properly percent-encoded");
  }
}

/** `namespaces/NAME` and its status are the Namespace itself. */
function isInNamespace([first, , third, fourth]: readonly string[]): boolean {
  return (
    first === "namespaces" && third !== undefined && (third !== "status" || fourth !== undefined)
  );
}

export function targetOf(call: Call): Target | undefined {
  const [root, ...segments] = segmentsOf(call.path);
  if (root !== "api" && root !== "apis") return undefined;
  const apiVersion = segments.splice(0, root === "api" ? 1 : 2).join("/");
  const namespace = isInNamespace(segments) ? segments.splice(0, 2)[1] : undefined;
  const [resource, name, subresource, ...rest] = segments;
  if (resource === undefined) return undefined;

  const fields = parseFieldSelector(call.query.get("fieldSelector") ?? "");
  const labels = parseLabelSelector(call.query.get("labelSelector") ?? "");
  const target = {
    apiVersion,
    group: groupOf(apiVersion),
    resource,
    namespace,
    name,
    subresource,
    rest,
    fields,
    labels,
    verb: VERBS[call.method] ?? call.method.toLowerCase(),
  };

  if (subresource !== undefined && INTERACTIVE.has(subresource)) target.verb = "create";
  // Kubernetes' clients know these streams only under `pods`.
  if (apiVersion === "v1" && resource === "pods" && subresource !== undefined) {
    return { ...target, apiVersion: "orchctl.dev/v1", group: "orchctl.dev", resource: "tasks" };
  }
  if (name !== undefined) return target;
  if (call.method === "DELETE") return { ...target, verb: "deletecollection" };
  if (call.method !== "GET") return target;
  return {
    ...target,
    verb: flagOf(call, "watch") ? "watch" : "list",
    name: pinnedValue(fields, "metadata.name"),
  };
}

export function describeAction({
  verb,
  path,
  group,
  resource,
  subresource,
  namespace,
  name,
}: Action): string {
  if (path !== undefined) return `${verb} ${path}`;
  const what = `${resource}${group ? `.${group}` : ""}${subresource === undefined ? "" : `/${subresource}`}`;
  return `${verb} ${what}${name === undefined ? "" : ` "${name}"`}${namespace === undefined ? " at cluster scope" : ` in namespace "${namespace}"`}`;
}
