import { isIPv6 } from "node:net";
import { contains, isCidr } from "../../system/ipv4.ts";
import { problemIf } from "../schema/field-error.ts";
import { LABEL_KEY, labels, named, port, portOrName } from "../schema/scalars.ts";
import {
  array,
  enumOf,
  type Infer,
  object,
  refine,
  type Schema,
  string,
  strings,
} from "../schema/schema.ts";
import { define, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import type { Requirement } from "./labels.ts";

export interface LabelSelector {
  matchLabels?: Record<string, string>;
  matchExpressions?: Requirement[];
}

const expressionSchema = refine(
  object(
    "",
    {
      key: named("The label.", LABEL_KEY),
      operator: enumOf("How it is compared.", ["In", "NotIn", "Exists", "DoesNotExist"]),
      values: strings("For In and NotIn."),
    },
    ["key", "operator"],
  ),
  ({ operator, values = [] }) =>
    problemIf(
      operator.endsWith("In") !== values.length > 0,
      ["values"],
      "goes with In and NotIn, and only with them",
    ),
);

function selector(description: string): Schema<LabelSelector> {
  return object(`${description} An empty one matches all.`, {
    matchLabels: labels("Labels that all have to be there."),
    matchExpressions: array("Tests that all have to hold.", expressionSchema),
  });
}

/** As in Kubernetes, an IPv6 range is allowed. It matches nothing here. */
function range(description: string): Schema<string> {
  return refine(string(description), (value) =>
    problemIf(
      !isCidr(value) && !isIPv6(value.replace(/\/\d+$/, "")),
      [],
      `"${value}" is not a range such as 10.0.0.0/8, whose address is its first`,
    ),
  );
}

const blockSchema = refine(
  object(
    "Addresses, inside the cluster or outside.",
    { cidr: range("The range."), except: array("Parts of it that are left out.", range("")) },
    ["cidr"],
  ),
  ({ cidr, except = [] }) =>
    except.flatMap((part, i) =>
      problemIf(
        isCidr(cidr) && !(isCidr(part) && contains(cidr, part)),
        ["except", i],
        `must be inside ${cidr}`,
      ),
    ),
);

const peerSchema = refine(
  object("", {
    podSelector: selector("Tasks, in the policy's namespace or in those of namespaceSelector."),
    namespaceSelector: selector("Namespaces."),
    ipBlock: blockSchema,
  }),
  ({ podSelector, namespaceSelector, ipBlock }) =>
    problemIf(
      (ipBlock === undefined) === ((podSelector ?? namespaceSelector) === undefined),
      [],
      "needs either an ipBlock, or a podSelector, a namespaceSelector or both",
    ),
);

const portSchema = refine(
  object("", {
    protocol: enumOf("Defaults to TCP.", ["TCP", "UDP", "SCTP"]),
    port: portOrName("The task's port, by number or name. Absent: all."),
    endPort: port("Makes it a range that ends here."),
  }),
  ({ port: first, endPort }) =>
    problemIf(
      endPort !== undefined && (typeof first !== "number" || endPort < first),
      ["endPort"],
      "needs a port that is a number, and no higher",
    ),
);

const portsSchema = array("The ports that it allows. Absent or empty: all.", portSchema);

export const NetworkPolicies = define(
  {
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    plural: "networkpolicies",
    namespaced: true,
    description:
      "Limits the connections of the containers that it selects to those that some policy allows.",
    fields: {
      spec: object("Whom it selects, and what it allows them.", {
        podSelector: selector("The tasks that it is for."),
        policyTypes: array(
          "The directions that it limits. Defaults to Ingress, and Egress if it has such rules.",
          enumOf("", ["Ingress", "Egress"]),
        ),
        ingress: array(
          "Connections to them that are allowed.",
          object("", {
            from: array("Who may connect. Absent or empty: anyone.", peerSchema),
            ports: portsSchema,
          }),
        ),
        egress: array(
          "Connections from them that are allowed.",
          object("", {
            to: array("Where to. Absent or empty: anywhere.", peerSchema),
            ports: portsSchema,
          }),
        ),
      }),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    shortNames: ["netpol"],
    columns: [
      {
        name: "Pod-Selector",
        cell: ({ spec: { podSelector: { matchLabels = {}, matchExpressions = [] } = {} } }) =>
          [
            ...Object.entries(matchLabels).map((pair) => pair.join("=")),
            ...matchExpressions.map(({ key, operator, values = [] }) =>
              [key, operator, ...values].join(" "),
            ),
          ].join() || "<all>",
      },
    ],
  },
);

export type NetworkPolicy = TypeOf<typeof NetworkPolicies>;
export type PolicyPeer = Infer<typeof peerSchema>;
export type PolicyPort = Infer<typeof portSchema>;
