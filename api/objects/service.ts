import { isIPv4 } from "node:net";
import { duplicates, problemIf } from "../schema/field-error.ts";
import { DNS_LABEL, labels, named, port, portOrName } from "../schema/scalars.ts";
import {
  anyObject,
  enumOf,
  boolean,
  type Infer,
  array,
  object,
  string,
  strings,
} from "../schema/schema.ts";
import { define, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { hasLabels } from "./labels.ts";
import type { ApiObject } from "./meta.ts";
import { protocolSchema } from "./task/container.ts";

const servicePortSchema = object(
  "",
  {
    name: named("Needed when there are several ports.", DNS_LABEL),
    protocol: { ...protocolSchema, default: "TCP" },
    appProtocol: string("With kubernetes.io/h2c or grpc, the Ingress speaks HTTP/2 to the tasks."),
    port: port("The Service's port."),
    targetPort: portOrName("The tasks' port, by number or name. Defaults to `port`."),
    nodePort: port(
      "For NodePort: the port on every node. Defaults to a free one from 30000 to 32767.",
    ),
  },
  ["port"],
);

export const Services = define(
  {
    apiVersion: "v1",
    kind: "Service",
    plural: "services",
    namespaced: true,
    description: "A stable address and name for the ready tasks that its selector matches.",
    fields: {
      spec: object("What it selects, and how it is reached.", {
        type: {
          ...enumOf(
            "NodePort adds a high port on every node; LoadBalancer, its own port on every node; ExternalName makes it an alias.",
            ["ClusterIP", "NodePort", "LoadBalancer", "ExternalName"],
          ),
          default: "ClusterIP",
        },
        selector: labels("The labels of its tasks."),
        ports: array("Its ports.", servicePortSchema, {
          "x-kubernetes-patch-strategy": "merge",
          "x-kubernetes-patch-merge-key": "port",
        }),
        clusterIP: string(
          "Its address, which the server picks. None makes it headless: its name gives the tasks' own addresses.",
        ),
        allPorts: boolean(
          "For a headless Service: its name gives one address that never changes, and that leads to a ready task on every port.",
        ),
        stableIP: string("With allPorts, that address. The server picks it."),
        externalName: string("For ExternalName: the name that it stands for."),
        publishNotReadyAddresses: boolean("Includes running tasks that are not ready."),
        sessionAffinity: enumOf(
          "ClientIP sends one client to one task, while the set of tasks stays the same.",
          ["None", "ClientIP"],
        ),
        clusterIPs: strings("The same as clusterIP."),
        ipFamilies: array("Only IPv4.", enumOf("", ["IPv4"])),
        ipFamilyPolicy: enumOf("Only one family.", ["SingleStack", "PreferDualStack"]),
        internalTrafficPolicy: enumOf("Traffic goes to tasks on any node.", ["Cluster"]),
        externalTrafficPolicy: enumOf(
          "With Local, a node's port leads only to that node's tasks, which see the client's address.",
          ["Cluster", "Local"],
        ),
      }),
      status: object("Kept for Kubernetes' clients.", {
        loadBalancer: anyObject("Empty: every node is the load balancer."),
      }),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    shortNames: ["svc"],
    categories: ["all"],
    nameRule: DNS_LABEL,
    initialStatus: { loadBalancer: {} },
    columns: [
      { name: "Type", cell: ({ spec }) => spec.type },
      {
        name: "Cluster-IP",
        cell: ({ spec }) => spec.stableIP ?? spec.clusterIP ?? spec.externalName,
      },
      {
        name: "Ports",
        cell: ({ spec }) =>
          spec.ports
            ?.map(
              (each) => `${each.port}${each.nodePort ? `:${each.nodePort}` : ""}/${each.protocol}`,
            )
            .join(),
      },
      {
        name: "Selector",
        wide: true,
        cell: ({ spec }) =>
          Object.entries(spec.selector ?? {})
            .map((pair) => pair.join("="))
            .join(),
      },
    ],
    normalize: (service) => {
      const ports = service.spec.ports?.map((each) => ({ targetPort: each.port, ...each }));
      return {
        ...service,
        spec: {
          ...service.spec,
          ports,
          clusterIP: service.spec.clusterIP || undefined,
          clusterIPs: undefined,
        },
      };
    },
    validate: ({ spec: { type, ports = [], clusterIP, externalName, allPorts } }, old) => [
      ...problemIf(
        allPorts === true && clusterIP !== "None",
        ["spec", "allPorts"],
        "needs clusterIP None",
      ),
      ...duplicates(
        ports,
        (each) => `${each.port}/${each.protocol}`,
        (i) => ["spec", "ports", i, "port"],
      ),
      ...duplicates(
        ports,
        ({ name = "" }) => name,
        (i) => ["spec", "ports", i, "name"],
      ).map(({ path }) => ({ path, message: "each of several ports needs a name of its own" })),
      ...problemIf(
        ports.length === 0 && clusterIP !== "None" && type !== "ExternalName",
        ["spec", "ports"],
        "is required, unless clusterIP is None",
      ),
      ...problemIf(
        clusterIP !== undefined && clusterIP !== "None" && !isIPv4(clusterIP),
        ["spec", "clusterIP"],
        "must be None or an IPv4 address",
      ),
      ...problemIf(
        clusterIP === "None" && type !== "ClusterIP",
        ["spec", "clusterIP"],
        `cannot be None for type ${type}`,
      ),
      ...problemIf(
        clusterIP !== undefined && clusterIP !== (old?.spec.clusterIP ?? clusterIP),
        ["spec", "clusterIP"],
        "cannot be changed; delete the Service and make it again",
      ),
      ...problemIf(
        (type === "ExternalName") !== (externalName !== undefined),
        ["spec", "externalName"],
        "goes with type ExternalName, and only with it",
      ),
    ],
  },
);

export type Service = TypeOf<typeof Services>;
export type ServicePort = Infer<typeof servicePortSchema>;

/** The ports that one of a Service's ports takes on every node. */
export function nodePortsOf({ spec }: Service, { port: own, nodePort }: ServicePort): number[] {
  return [
    ...(spec.type === "LoadBalancer" ? [own] : []),
    ...(nodePort === undefined ? [] : [nodePort]),
  ];
}

/** The cluster's DNS answers at this offset in the range of Service addresses. */
export const DNS_OFFSET = 10;

export function selects({ metadata, spec: { selector = {} } }: Service, task: ApiObject): boolean {
  return (
    metadata.namespace === task.metadata.namespace &&
    Object.keys(selector).length > 0 &&
    hasLabels(selector, task.metadata.labels)
  );
}

export function listsNoPorts({ spec }: Service): boolean {
  return spec.clusterIP === "None" && !spec.ports?.length;
}

export function speaksHttp2({ appProtocol = "" }: ServicePort): boolean {
  return ["kubernetes.io/h2c", "h2c", "grpc"].includes(appProtocol.toLowerCase());
}
