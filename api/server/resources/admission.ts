import { sameJson, unsafeCast } from "../../../system/json.ts";
import { builtIn } from "../../objects/built-ins.ts";
import { CustomResourceDefinitions } from "../../objects/crd.ts";
import { describeCycle, findCycle } from "../../objects/cycles.ts";
import { type Definition, isKind, type Kind, resourceOf } from "../../objects/definition.ts";
import {
  type ApiObject,
  awaitsDependents,
  refInNamespace,
  isDeleting,
  controllerOf,
} from "../../objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../objects/namespace.ts";
import { Nodes } from "../../objects/node.ts";
import { RBAC_GROUP, type Role, type RoleBinding } from "../../objects/rbac.ts";
import { Services } from "../../objects/service.ts";
import { type Task, Tasks } from "../../objects/task.ts";
import { dependenciesOf, namesIn } from "../../objects/task/accessors.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import { describeProblem, type FieldError } from "../../schema/field-error.ts";
import { ApiError, notFound } from "../../wire/status.ts";
import { allows } from "../access/authorize.ts";
import { rightLacked, rulesOfRole } from "../access/roles.ts";
import { isMaster } from "../access/user.ts";
import type { Core } from "../core.ts";
import { nodeOf } from "../storage/watch-cache.ts";
import { describeAction } from "../target.ts";
import { withAddress, withNodePorts, withSubnet } from "./allocation.ts";
import { claimProblems } from "./claiming.ts";
import { establish } from "./establish.ts";
import { refuseIf } from "./prepare.ts";
import type { Admission } from "./write.ts";

/** The rules that depend on who is writing, or on other objects. Returns what to store. */
export async function admit(core: Core, admission: Admission): Promise<ApiObject> {
  const { definition, object, old } = admission;
  const asksForMore = object.metadata.generation !== old?.metadata.generation;
  if (asksForMore) checkHostAccess(core, definition, object);
  checkGuardedMetadata(core, admission);
  if (old === undefined) checkManager(core, object);
  if (!asksForMore) return object;

  if (definition.apiVersion.startsWith(`${RBAC_GROUP}/`)) {
    checkEscalation(core, unsafeCast(admission));
  } else if (isKind(Tasks, object)) refuseIf(definition, object, cycleProblems(core, object));
  else if (isKind(Nodes, object)) return withSubnet(core, object, unsafeCast(old));
  else if (isKind(CustomResourceDefinitions, object)) return establish(core, unsafeCast(admission));

  const admitted = isKind(Services, object)
    ? withAddress(core, withNodePorts(core, object, unsafeCast(old)), unsafeCast(old))
    : object;
  refuseIf(definition, admitted, claimProblems(core, { ...admission, object: admitted }));
  return admitted;
}

/** An agent may report on its own work and give it up, but not hand it to another node. */
export function admitStatus({ object, old, writer: { user } }: Admission): void {
  if (user.node === undefined || isKind(Nodes, { ...object })) return;
  if (nodeOf(old) !== user.node || (nodeOf(object) ?? user.node) !== user.node) {
    throw new ApiError(
      "Forbidden",
      `${object.kind} "${object.metadata.name}" is not bound to node ${user.node}`,
    );
  }
}

/** The Namespace and the CustomResourceDefinition that a new object goes into. */
export function parentsOf(
  { cache }: Core,
  definition: Definition,
  { metadata }: ApiObject,
): { kind: Kind; object: ApiObject }[] {
  const wanted: [Kind, string | undefined][] = [
    [Namespaces, metadata.namespace],
    [CustomResourceDefinitions, definition.custom ? resourceOf(definition) : undefined],
  ];
  return wanted.flatMap(([kind, name]) => {
    if (name === undefined) return [];
    const object = cache.get(kind, { name });
    if (object === undefined) throw notFound(kind.plural, name);
    if (isDeleting(object)) {
      throw new ApiError(
        "Forbidden",
        `nothing can be added to ${kind.kind} "${name}", because it is being deleted`,
      );
    }
    return [{ kind, object }];
  });
}

/** A loop with a stale cache would make such an object as fast as the collector removed it. */
function checkManager({ cache }: Core, object: ApiObject): void {
  const manager = controllerOf(object);
  const kind = manager && builtIn(manager.apiVersion, manager.kind);
  if (manager === undefined || kind === undefined) return;
  const found = cache.get(kind, refInNamespace(object, manager.name));
  if (found?.metadata.uid === manager.uid && !awaitsDependents(found)) return;
  throw new ApiError(
    "Conflict",
    `${object.kind} "${object.metadata.name}" would belong to ${kind.kind} "${manager.name}", which has been deleted`,
  );
}

/** Refuses an object that reaches into its node from a namespace that may not. */
export function checkHostAccess({ cache }: Core, definition: Definition, object: ApiObject): void {
  const { namespace = "", name } = object.metadata;
  if (
    definition.hostAccess === undefined ||
    hasHostAccess(cache.get(Namespaces, { name: namespace }))
  ) {
    return;
  }
  const remedy = `which needs host access. An administrator can grant it: orchctl label namespace ${namespace} ${Label.hostAccess}=true`;
  const problems = definition
    .hostAccess(object)
    .slice(0, 10)
    .map(({ path, message }) => ({ path, message: `${message}, ${remedy}` }));
  if (problems[0] !== undefined) {
    throw new ApiError(
      "Forbidden",
      `${object.kind} "${name}" is forbidden: ${describeProblem(problems[0])}`,
      { problems },
    );
  }
}

/** Metadata that grants something needs the right to grant it, however it is written. */
function checkGuardedMetadata({ cache }: Core, { object, old, writer: { user } }: Admission): void {
  if (isMaster(user)) return;
  const { name, namespace, annotations } = object.metadata;
  const changed = (key: string): boolean => annotations?.[key] !== old?.metadata.annotations?.[key];
  const refuse = (what: string): never => {
    throw new ApiError("Forbidden", `"${user.name}" may not ${what}`);
  };
  if (object.kind === Namespaces.kind && hasHostAccess(object) && !hasHostAccess(old)) {
    if (
      !allows(cache, user, { verb: "grant-host-access", group: "", resource: "namespaces", name })
    ) {
      refuse("grant host access");
    }
  }
  if (changed(Annotation.identity) && object.kind === Nodes.kind) {
    refuse("change a node's identity");
  }
  if (changed(Annotation.approved) && annotations?.[Annotation.approved] !== undefined) {
    refuse("record an approval; use `orchctl approve`");
  }
  // A task's owner decides whose outputs, objects and token it is given.
  if (
    object.kind === Tasks.kind &&
    controllerOf(object)?.kind === "Run" &&
    !sameJson(controllerOf(object), old && controllerOf(old))
  ) {
    if (
      !allows(cache, user, { verb: "create", group: "orchctl.dev", resource: "runs", namespace })
    ) {
      refuse("add a task to a Run");
    }
  }
}

function checkEscalation(
  { cache }: Core,
  { object, writer: { user } }: Admission<Role | RoleBinding>,
): void {
  const { namespace } = object.metadata;
  const rules =
    "roleRef" in object ? rulesOfRole(cache, object.roleRef, namespace) : (object.rules ?? []);
  if (rules === undefined && !isMaster(user)) {
    throw new ApiError("Forbidden", `"${user.name}" may not bind a role that does not exist yet`);
  }
  const lacked = rightLacked(cache, user, rules ?? [], namespace);
  if (lacked !== undefined) {
    throw new ApiError(
      "Forbidden",
      `"${user.name}" may not grant a right that it lacks: ${describeAction(lacked)}`,
    );
  }
}

function cycleProblems({ cache }: Core, task: Task): FieldError[] {
  // A Run's steps were checked together, and walking each one's ancestors would be quadratic.
  if (controllerOf(task)?.kind === "Run" && task.metadata.generation === 1) return [];
  const specOf = (name: string): TaskSpec | undefined =>
    name === task.metadata.name ? task.spec : cache.get(Tasks, refInNamespace(task, name))?.spec;
  const cycle = findCycle([task.metadata.name], (name) => {
    return dependenciesOf(specOf(name) ?? {})
      .filter(({ kind }) => kind !== "Deployment")
      .flatMap(namesIn)
      .filter((each) => specOf(each) !== undefined);
  });
  return cycle === undefined
    ? []
    : [{ path: ["spec", "dependsOn"], message: describeCycle(cycle) }];
}
