import { sameJson } from "../../system/json.ts";
import { type FieldError, problemIf } from "../schema/field-error.ts";
import { PATH_SEGMENT } from "../schema/scalars.ts";
import { enumOf, type Infer, array, object, string, strings } from "../schema/schema.ts";
import { type Column, define, type TypeOf } from "./definition.ts";
import { onlyFor } from "./grants.ts";

export const RBAC_GROUP = "rbac.authorization.k8s.io";
const apiVersion = `${RBAC_GROUP}/v1`;

const ruleSchema = object(
  'Allows each verb on each resource. "*" stands for all.',
  {
    verbs: strings("get, list, watch, create, update, patch or delete."),
    apiGroups: strings('Such as orchctl.dev. The core group is "".'),
    resources: strings("Such as tasks or tasks/log."),
    resourceNames: strings("Only the objects with these names."),
    nonResourceURLs: strings("Paths such as /metrics. For ClusterRoles only."),
  },
  ["verbs"],
);

const roleFields = { rules: array("What it allows.", ruleSchema) };

const bindingFields = {
  subjects: array(
    "Who gets the role.",
    object(
      "",
      {
        kind: enumOf("What it is.", ["ServiceAccount", "User", "Group"]),
        apiGroup: string("Its group."),
        name: string("Its name."),
        namespace: string("A ServiceAccount's namespace. Defaults to the binding's."),
      },
      ["kind", "name"],
    ),
  ),
  roleRef: object(
    "The role. This cannot be changed.",
    {
      apiGroup: string("Its group.", { default: RBAC_GROUP }),
      kind: enumOf("What it is.", ["Role", "ClusterRole"]),
      name: string("Its name."),
    },
    ["kind", "name"],
  ),
};

interface HasRoleRef {
  roleRef: { kind: string; name: string };
}

function roleRefProblems({ roleRef }: HasRoleRef, old: HasRoleRef | undefined): FieldError[] {
  return problemIf(
    old !== undefined && !sameJson(roleRef, old.roleRef),
    ["roleRef"],
    "cannot be changed; delete the binding and make it again",
  );
}

const bindingColumns: Column<HasRoleRef>[] = [
  { name: "Role", cell: ({ roleRef }) => `${roleRef.kind}/${roleRef.name}` },
];

export const Roles = define(
  {
    apiVersion,
    kind: "Role",
    plural: "roles",
    namespaced: true,
    description: "A set of rights in one namespace.",
    fields: roleFields,
  },
  { nameRule: PATH_SEGMENT, grants: [onlyFor("admin")] },
);

export const ClusterRoles = define(
  {
    apiVersion,
    kind: "ClusterRole",
    plural: "clusterroles",
    namespaced: false,
    description: "A set of rights that can be granted anywhere.",
    fields: roleFields,
  },
  { nameRule: PATH_SEGMENT },
);

export const RoleBindings = define(
  {
    apiVersion,
    kind: "RoleBinding",
    plural: "rolebindings",
    namespaced: true,
    description: "Grants a role in one namespace.",
    fields: bindingFields,
    required: ["roleRef"],
  },
  {
    nameRule: PATH_SEGMENT,
    grants: [onlyFor("admin")],
    columns: bindingColumns,
    validate: roleRefProblems,
  },
);

export const ClusterRoleBindings = define(
  {
    apiVersion,
    kind: "ClusterRoleBinding",
    plural: "clusterrolebindings",
    namespaced: false,
    description: "Grants a ClusterRole everywhere.",
    fields: bindingFields,
    required: ["roleRef"],
  },
  {
    nameRule: PATH_SEGMENT,
    columns: bindingColumns,
    validate: (binding, old) => [
      ...roleRefProblems(binding, old),
      ...problemIf(binding.roleRef.kind === "Role", ["roleRef", "kind"], "must be ClusterRole"),
    ],
  },
);

export type PolicyRule = Infer<typeof ruleSchema>;
export type Role = TypeOf<typeof Roles>;
export type RoleBinding = TypeOf<typeof RoleBindings>;
