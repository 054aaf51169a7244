import { builtIn } from "../../objects/built-ins.ts";
import { CustomResourceDefinitions } from "../../objects/crd.ts";
import {
  type Definition,
  entryFor,
  isKind,
  type Kind,
  resourceOf,
} from "../../objects/definition.ts";
import {
  type ApiObject,
  awaitsDependents,
  refInNamespace,
  isDeleting,
  controllerOf,
} from "../../objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../objects/namespace.ts";
import { Nodes } from "../../objects/node.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import { describeProblem } from "../../schema/field-error.ts";
import { ApiError, notFound } from "../../wire/status.ts";
import { isSuperuser } from "../access/user.ts";
import type { Core } from "../core.ts";
import { nodeOf } from "../storage/watch-cache.ts";
import { ADMISSION_RULES, type AdmissionRules } from "./admission-rules.ts";
import { claimProblems } from "./claiming.ts";
import { refuseIf } from "./prepare.ts";
import type { Admission } from "./write.ts";

/** The rules that depend on who is writing, or on other objects. Returns what to store. */
export async function admit(core: Core, admission: Admission): Promise<ApiObject> {
  const { definition, object, old } = admission;
  const rules = entryFor(ADMISSION_RULES, object);
  const isChanged = object.metadata.generation !== old?.metadata.generation;
  if (isChanged && !(old && definition.asksForLess?.(object, old))) {
    checkHostAccess(core, definition, object);
  }
  checkGuardedMetadata(core, admission, rules);
  if (old === undefined) checkController(core, object);
  if (!isChanged) return object;

  const admitted = (await rules?.admit?.(core, admission)) ?? object;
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
function checkController({ cache }: Core, object: ApiObject): void {
  const owner = controllerOf(object);
  const kind = owner && builtIn(owner.apiVersion, owner.kind);
  if (owner === undefined || kind === undefined) return;
  const found = cache.get(kind, refInNamespace(object, owner.name));
  if (found?.metadata.uid === owner.uid && !awaitsDependents(found)) return;
  const where = kind.namespaced ? ", or is in another namespace" : "";
  throw new ApiError(
    "Conflict",
    `${object.kind} "${object.metadata.name}" would belong to ${kind.kind} "${owner.name}", which has been deleted${where}`,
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
function checkGuardedMetadata(
  core: Core,
  admission: Admission,
  rules: AdmissionRules | undefined,
): void {
  const {
    object,
    old,
    writer: { user },
  } = admission;
  if (isSuperuser(user)) return;
  const approval = object.metadata.annotations?.[Annotation.approved];
  const approves =
    approval !== undefined && approval !== old?.metadata.annotations?.[Annotation.approved];
  const forbidden = approves
    ? "record an approval; use `orchctl approve`"
    : rules?.forbiddenMetadata?.(core, admission);
  if (forbidden !== undefined) {
    throw new ApiError("Forbidden", `"${user.name}" may not ${forbidden}`);
  }
}
