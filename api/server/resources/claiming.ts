import {
  type Claim,
  claimOn,
  Claims,
  claimsOf,
  ingressPortClaims,
  ingressUses,
  ownPortsOf,
} from "../../objects/claims.ts";
import { isKind, type Kind } from "../../objects/definition.ts";
import { type Ingress, Ingresses } from "../../objects/ingress.ts";
import { type ApiObject, isDeleting, controllerOf } from "../../objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../objects/namespace.ts";
import { Nodes, type ReservedPort } from "../../objects/node.ts";
import { Services } from "../../objects/service.ts";
import { hasFinished, type Task, Tasks } from "../../objects/task.ts";
import { taskSpecOf, WORKLOAD_KINDS } from "../../objects/workloads.ts";
import type { FieldError } from "../../schema/field-error.ts";
import { isSuperuser } from "../access/user.ts";
import type { Core } from "../core.ts";
import type { Admission } from "./write.ts";

export const CLAIMING_KINDS: readonly Kind[] = [Services, Ingresses, ...WORKLOAD_KINDS];

/** A task that has ended holds nothing, and a workload's tasks have what their workload claimed. */
export function heldBy(object: ApiObject): Claim[] {
  if (isKind(Tasks, object) && (hasFinished(object) || isOfWorkload(object))) return [];
  return isDeleting(object) ? [] : claimsOf(object);
}

function isOfWorkload(task: Task): boolean {
  return WORKLOAD_KINDS.some(({ kind }) => kind === controllerOf(task)?.kind);
}

/** All that is claimed by orchctl itself, and by objects other than `self`. */
export function claimsOfOthers(core: Core, self: ApiObject): Claims {
  const claims = new Claims();
  // Tasks' ports clash with no other task's, and there are far more tasks than anything else.
  const kinds = taskSpecOf(self) === undefined ? CLAIMING_KINDS : [Services];
  for (const kind of kinds) {
    for (const other of core.cache.list(kind)) {
      if (other.metadata.uid !== self.metadata.uid) claims.add(heldBy(other));
    }
  }
  claims.add(ownClaims(core, self));
  return claims;
}

/** Refuses what an object newly claims, if it is taken. What it already had stays its own. */
export function claimProblems(core: Core, { object, old, writer }: Admission): FieldError[] {
  const claimsFor = (each: ApiObject): Claim[] => {
    if (isKind(Ingresses, each)) return [...claimsOf(each), ...newIngressPorts(core, each)];
    // Anyone can write an owner reference, so only those that the loops write are trusted.
    return isSuperuser(writer.user) ? heldBy(each) : claimsOf(each);
  };
  const hadNothing = old === undefined || (isKind(Tasks, old) && hasFinished(old));
  const had = new Set((hadNothing ? [] : claimsFor(old)).map(({ what }) => what));
  const wanted = claimsFor(object).filter(({ what }) => !had.has(what));
  return wanted.length === 0 ? [] : claimsOfOthers(core, object).clashesWith(wanted);
}

/** The first Ingress opens the nodes' port 80, and the first with a certificate their port 443. */
function newIngressPorts({ cache }: Core, ingress: Ingress): Claim[] {
  const nodes = cache.list(Nodes);
  const others = cache
    .list(Ingresses)
    .filter(({ metadata }) => metadata.uid !== ingress.metadata.uid);
  const open = new Set(ingressPortClaims(others, nodes).map(({ what }) => what));
  return ingressPortClaims([ingress], nodes).filter(({ what }) => !open.has(what));
}

/**
 * orchctl's own ports, as they concern `self`. A Service takes a port on every node, and a task on
 * any one. Ports 80 and 443 are free while there is no Ingress, but for a Service only with host access.
 */
function ownClaims({ cache, apiPorts }: Core, self: ApiObject): Claim[] {
  const isService = self.kind === Services.kind;
  const mayUseIngressPorts =
    !isService || hasHostAccess(cache.get(Namespaces, { name: self.metadata.namespace ?? "" }));
  const open = ingressUses(cache.list(Ingresses));
  const isTaken = ({ use }: ReservedPort): boolean =>
    !use.startsWith("Ingress") || open.has(use) || !mayUseIngressPorts;
  const byNode = cache.list(Nodes).map((node) => ownPortsOf(node).filter(isTaken).map(claimOn));
  if (isService) {
    const api = apiPorts().map((port) => claimOn({ port, protocol: "TCP", use: "API" }));
    return [...byNode.flat(), ...api];
  }
  return (byNode[0] ?? []).filter(({ what }) =>
    byNode.every((claims) => claims.some((each) => each.what === what)),
  );
}
