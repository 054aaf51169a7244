import { DNS_LABEL } from "../schema/scalars.ts";
import { enumOf, array, object, strings } from "../schema/schema.ts";
import { define, type TypeOf } from "./definition.ts";
import { VIEWABLE } from "./grants.ts";
import { conditionSchema } from "./meta.ts";
import { DEFAULT_NAMESPACE, Label, SYSTEM_NAMESPACE } from "./well-known.ts";

/** Holds a Namespace or a CustomResourceDefinition until everything in it has been deleted. */
export const CONTENTS_FINALIZER = "orchctl.dev/contents";

export const Namespaces = define(
  {
    apiVersion: "v1",
    kind: "Namespace",
    plural: "namespaces",
    namespaced: false,
    description: `Groups objects and the rights to them. The label ${Label.hostAccess}=true lets its tasks reach their host.`,
    fields: {
      spec: object("Written by Kubernetes, and not stored here.", {
        finalizers: strings("Not stored."),
      }),
      status: object("Whether it is being deleted.", {
        phase: enumOf("Terminating while its objects are deleted.", ["Active", "Terminating"]),
        conditions: array("What its deletion waits for.", conditionSchema),
      }),
    },
  },
  {
    grants: VIEWABLE,
    hasContents: true,
    terminatingStatus: { phase: "Terminating" },
    isPermanent: ({ metadata }) => [DEFAULT_NAMESPACE, SYSTEM_NAMESPACE].includes(metadata.name),
    shortNames: ["ns"],
    nameRule: DNS_LABEL,
    initialStatus: { phase: "Active" },
    normalize: (namespace) => ({ ...namespace, spec: undefined }),
    columns: [
      { name: "Status", cell: ({ status }) => status.phase },
      { name: "Host access", cell: (namespace) => hasHostAccess(namespace) },
    ],
  },
);

export type Namespace = TypeOf<typeof Namespaces>;

export function hasHostAccess(
  namespace: { metadata: { labels?: Record<string, string> } } | undefined,
): boolean {
  return namespace?.metadata.labels?.[Label.hostAccess] === "true";
}
