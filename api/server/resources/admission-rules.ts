import { sameJson } from "../../../system/json.ts";
import { AddressMaps } from "../../objects/address-map.ts";
import { BackupPlans } from "../../objects/backup-plan.ts";
import { CustomResourceDefinitions } from "../../objects/crd.ts";
import { describeCycle, findCycle } from "../../objects/cycles.ts";
import type { Kind, KindEntry } from "../../objects/definition.ts";
import { Images } from "../../objects/image.ts";
import { type ApiObject, controllerOf, refInNamespace } from "../../objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../objects/namespace.ts";
import { type Node, Nodes } from "../../objects/node.ts";
import {
  ClusterRoleBindings,
  ClusterRoles,
  type Role,
  type RoleBinding,
  RoleBindings,
  Roles,
} from "../../objects/rbac.ts";
import { Releases } from "../../objects/release.ts";
import { Services } from "../../objects/service.ts";
import { Pipelines } from "../../objects/pipeline.ts";
import { Runs } from "../../objects/run.ts";
import { edits } from "../../objects/task/job.ts";
import { type Task, Tasks } from "../../objects/task.ts";
import { dependenciesOf, namesIn } from "../../objects/task/accessors.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { Annotation, SYSTEM_NAMESPACE } from "../../objects/well-known.ts";
import { type FieldError, problemIf } from "../../schema/field-error.ts";
import { ApiError } from "../../wire/status.ts";
import { allows } from "../access/authorize.ts";
import { rightLacked, rulesOfRole } from "../access/roles.ts";
import { isSuperuser } from "../access/user.ts";
import type { Core } from "../core.ts";
import { missingContent } from "../storage/content.ts";
import { describeAction } from "../target.ts";
import { withAddress, withNodePorts, withSubnet } from "./allocation.ts";
import { establish } from "./establish.ts";
import { checkMayEdit, hasEditingStep, usesProblems } from "./pipeline-rules.ts";
import { refuseIf } from "./prepare.ts";
import type { Admission } from "./write.ts";

/** What admission does for one kind. */
export interface AdmissionRules<T extends ApiObject = ApiObject> {
  /** Runs when an object is new or its body has changed. It throws, or may return what to store instead. */
  admit?(core: Core, admission: Admission<T>): T | void | Promise<T>;
  /** What a change to its metadata does that the writer may not, as it follows "may not". */
  forbiddenMetadata?(core: Core, admission: Admission<T>): string | undefined;
}

function rulesFor<T extends ApiObject>(
  kind: Kind<T>,
  value: AdmissionRules<T>,
): KindEntry<AdmissionRules> {
  return { kind, value };
}

export const ADMISSION_RULES: KindEntry<AdmissionRules>[] = [
  rulesFor(Namespaces, {
    forbiddenMetadata: ({ cache }, { object, old, writer }) => {
      if (!hasHostAccess(object) || hasHostAccess(old)) return undefined;
      const { name } = object.metadata;
      const action = { verb: "grant-host-access", group: "", resource: "namespaces", name };
      return allows(cache, writer.user, action) ? undefined : "grant host access";
    },
  }),
  rulesFor(CustomResourceDefinitions, { admit: establish }),
  rulesFor(Nodes, {
    admit: (core, { object, old }) => withEncryption(core, withSubnet(core, object, old), old),
    forbiddenMetadata: (_, { object, old }) => {
      const [after, before] = [object, old].map(
        (each) => each?.metadata.annotations?.[Annotation.identity],
      );
      return after === before ? undefined : "change a node's identity";
    },
  }),
  rulesFor(AddressMaps, {
    admit: (_, { object, writer: { user } }) => {
      if ((user.node ?? object.metadata.name) === object.metadata.name) return;
      throw new ApiError("Forbidden", `"${user.name}" may write only its own AddressMap`);
    },
  }),
  rulesFor(ClusterRoles, { admit: checkEscalation }),
  rulesFor(Roles, { admit: checkEscalation }),
  rulesFor(ClusterRoleBindings, { admit: checkEscalation }),
  rulesFor(RoleBindings, { admit: checkEscalation }),
  rulesFor(Services, {
    admit: (core, { object, old }) => withAddress(core, withNodePorts(core, object, old), old),
  }),
  rulesFor(Images, {
    admit: async (core, { object, writer }) => {
      const missing = writer.dryRun
        ? []
        : await missingContent(core, object.metadata.namespace, object.spec.context);
      const message =
        "has not been uploaded. Apply the file that it was converted from, or use `orchctl build`.";
      refuseIf(Images, object, problemIf(missing.length > 0, ["spec", "context"], message));
      return object;
    },
  }),
  rulesFor(Releases, {
    admit: (_, { object, old, writer: { user } }) => ({
      ...object,
      spec: {
        ...object.spec,
        maker: old?.spec.maker ?? { name: user.name, groups: [...user.groups] },
      },
    }),
  }),
  rulesFor(BackupPlans, {
    admit: ({ cache }, { object, writer: { user } }) => {
      if (!object.spec.cluster || allows(cache, user, { verb: "get", path: "/backup" })) return;
      throw new ApiError(
        "Forbidden",
        `"${user.name}" may not back the cluster up, or write a plan that does`,
      );
    },
  }),
  rulesFor(Pipelines, {
    admit: (core, admission) => {
      if (hasEditingStep(admission.object.spec)) checkMayEdit(core, admission);
      refuseIf(Pipelines, admission.object, usesProblems(core, admission.object));
    },
  }),
  rulesFor(Runs, {
    admit: (core, admission) => {
      const isNew = admission.old === undefined;
      if (isNew && hasEditingStep(admission.object.spec.snapshot)) checkMayEdit(core, admission);
    },
  }),
  rulesFor(Tasks, {
    admit: (core, admission) => {
      const { user } = admission.writer;
      if (admission.object.spec.job?.backup !== undefined && !isSuperuser(user)) {
        throw new ApiError("Forbidden", `"${user.name}" may not write a backup's own task`);
      }
      if (edits(admission.object.spec.job)) checkMayEdit(core, admission);
      refuseIf(Tasks, admission.object, cycleProblems(core, admission.object));
    },
    // A task's owner decides whose outputs, objects and token it is given.
    forbiddenMetadata: ({ cache }, { object, old, writer }) => {
      const owner = controllerOf(object);
      if (owner?.kind !== "Run" || sameJson(owner, old && controllerOf(old))) return undefined;
      const { namespace } = object.metadata;
      const action = { verb: "create", group: "orchctl.dev", resource: "runs", namespace };
      return allows(cache, writer.user, action) ? undefined : "add a task to a Run";
    },
  }),
];

/** A node that was there before encryption was turned on has traffic that must not be cut meanwhile. */
function withEncryption({ cache }: Core, node: Node, old: Node | undefined): Node {
  const settings = cache.get(Namespaces, { name: SYSTEM_NAMESPACE })?.metadata.annotations;
  const wanted = old === undefined ? "Required" : (old.spec?.encryption ?? "WhenAllCan");
  const encryption = settings?.[Annotation.encryptNetwork] === "true" ? wanted : undefined;
  return { ...node, spec: { ...node.spec, encryption } };
}

function checkEscalation(
  { cache }: Core,
  { object, writer: { user } }: Admission<Role | RoleBinding>,
): void {
  const { namespace } = object.metadata;
  const rules =
    "roleRef" in object ? rulesOfRole(cache, object.roleRef, namespace) : (object.rules ?? []);
  if (rules === undefined && !isSuperuser(user)) {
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
