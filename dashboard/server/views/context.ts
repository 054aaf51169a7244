import type { ApiObject } from "../../../api/objects/meta.ts";
import type { Heartbeat } from "../../../api/wire/node-calls.ts";
import type { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import type { Action } from "../../protocol.ts";
import type { Route } from "../../route.ts";

/** All that a view is made from. */
export interface Context {
  snapshot: ClusterSnapshot;
  route: Route;
  rights: ReadonlySet<string>;
  heartbeats: readonly Heartbeat[];
}

/** The action, if the user may take it. */
export function allowedAction(
  { rights }: Context,
  verb: Action["verb"],
  { kind, metadata }: ApiObject,
): Action[] {
  const { namespace, name } = metadata;
  return rights.has(`${verb} ${kind}`) ? [{ verb, kind, namespace, name }] : [];
}
