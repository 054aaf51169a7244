import { problemIf } from "../schema/field-error.ts";
import { dnsName, LABEL_KEY, LABEL_VALUE, named, port, quantity, time } from "../schema/scalars.ts";
import {
  array,
  boolean,
  count,
  enumOf,
  type Infer,
  map,
  object,
  string,
  strings,
} from "../schema/schema.ts";
import { bytes, formatBytes, millicores } from "../schema/units.ts";
import { define, type TypeOf } from "./definition.ts";
import { VIEWABLE } from "./grants.ts";
import { conditionOf, conditionSchema, type DraftMetadata, keyOf, type Ref } from "./meta.ts";
import type { Location } from "./volume.ts";
import { protocolSchema } from "./task/container.ts";
import type { Amounts } from "./task/accessors.ts";
import { taintEffectSchema } from "./task/spec.ts";
import { Label } from "./well-known.ts";

const taintSchema = object(
  "",
  {
    key: named("What tolerations match.", LABEL_KEY),
    value: named("Its value.", LABEL_VALUE),
    effect: taintEffectSchema,
    timeAdded: time("When it was added."),
  },
  ["key", "effect"],
);

const reservedPortSchema = object(
  "",
  {
    port: port("Its number."),
    protocol: protocolSchema,
    use: enumOf(
      "What it is for. Host is another program of the machine, whose port a Service asks for.",
      ["API", "IngressHTTP", "IngressHTTPS", "Metrics", "Tunnel", "Host"],
    ),
    idle: boolean("Nothing listens there yet, as no Ingress needs it."),
  },
  ["port", "protocol", "use"],
);

export const Nodes = define(
  {
    apiVersion: "v1",
    kind: "Node",
    plural: "nodes",
    namespaced: false,
    description: "A machine with an agent. Deleting it revokes the agent's credential.",
    fields: {
      spec: object("What an administrator has decided about it.", {
        unschedulable: boolean("No new tasks are placed on it."),
        taints: array("Keep off the tasks that do not tolerate them.", taintSchema),
        podCIDR: string("The addresses of its containers. Set by the server."),
        clusterCIDR: string("The addresses of all nodes' containers. Set by the server."),
        serviceCIDR: string("The addresses of Services. Set by the server."),
        encryption: enumOf(
          "Set by the server under --encrypt-network. WhenAllCan is for a node that joined before.",
          ["Required", "WhenAllCan"],
        ),
      }),
      status: object("What its agent reports. Live usage is not stored: see `orchctl top nodes`.", {
        capacity: map(
          "Its cpu, memory, ephemeral-storage, gpus and number of tasks.",
          quantity(""),
        ),
        allocatable: map("How much of that tasks may reserve.", quantity("")),
        runtimes: array("The runtimes that work on it now.", enumOf("", ["docker", "process"])),
        programs: array("Which of the optional programs it has, such as git.", string("")),
        agentLevel: count(
          "Rises when agents learn what older ones would get wrong. Absent means 1.",
        ),
        enforcesPolicies: boolean("Whether it can enforce NetworkPolicies."),
        wireguard: object("Its end of the encrypted tunnels.", {
          publicKey: string("The private key never leaves the node.", {
            pattern: "^[A-Za-z0-9+/]{43}=$",
          }),
          active: boolean("Whether it has stopped using plain tunnels."),
        }),
        conditions: array(
          "Ready, DockerReady, NetworkReady, PeersReachable and others.",
          conditionSchema,
          {
            "x-kubernetes-patch-strategy": "merge",
            "x-kubernetes-patch-merge-key": "type",
          },
        ),
        addresses: array(
          "How other nodes reach it.",
          object("", { type: string("InternalIP or Hostname."), address: string("The address.") }, [
            "type",
            "address",
          ]),
        ),
        images: array(
          "Images that it has.",
          object("", { names: strings("One image's names.") }, ["names"]),
        ),
        reservedPorts: array("Its ports that Services and tasks cannot have.", reservedPortSchema),
        unclaimedFolders: array(
          "Data of Volumes that it has kept, and that no Volume names any more.",
          object(
            "",
            {
              volume: string("The NAMESPACE/NAME that it had."),
              folder: string("Its folder among the agent's volumes."),
              isReplaced: boolean("Whether a restore has put other data in its place."),
            },
            ["volume", "folder"],
          ),
        ),
        nodeInfo: map("Its system and versions.", string("")),
      }),
    },
  },
  {
    grants: VIEWABLE,
    shortNames: ["no"],
    nameRule: dnsName(63),
    columns: [
      {
        name: "Status",
        cell: (node): string =>
          `${isNodeReady(node) ? "Ready" : "NotReady"}${node.spec?.unschedulable ? ",SchedulingDisabled" : ""}`,
      },
      { name: "Runtimes", cell: ({ status }) => status.runtimes?.join() },
      { name: "CPU", cell: ({ status }) => status.allocatable?.cpu },
      { name: "Memory", cell: (node): string => formatBytes(allocatableOf(node).memory) },
      { name: "Address", wide: true, cell: (node): string | undefined => addressOf(node) },
      { name: "Version", wide: true, cell: ({ status }) => status.nodeInfo?.kubeletVersion },
    ],
    validate: ({ spec }, old) =>
      problemIf(
        old?.spec?.podCIDR !== undefined &&
          spec?.podCIDR !== undefined &&
          spec.podCIDR !== old.spec.podCIDR,
        ["spec", "podCIDR"],
        "cannot be changed",
      ),
  },
);

export type Node = TypeOf<typeof Nodes>;
export type ReservedPort = Infer<typeof reservedPortSchema>;
export type Taint = Infer<typeof taintSchema>;

/** Level 2 has preflights, the cluster's own images, shipped files, shared Volumes, terminals, jobs, caches, reuse and ACME. */
export const AGENT_LEVEL = 2;

export function hasOldAgent(node: Node): boolean {
  return (node.status.agentLevel ?? 1) < AGENT_LEVEL;
}

/** Such as `linux/amd64`. Containers are Linux ones on every system. */
export function platformOf({ metadata }: { metadata: DraftMetadata }): string {
  return `linux/${metadata.labels?.[Label.arch] ?? "amd64"}`;
}

export function isNodeReady(node: Node): boolean {
  return conditionOf(node.status.conditions, "Ready")?.status === "True";
}

/** Silent for a whole grace period. */
export function isNodeLost(node: Node): boolean {
  return conditionOf(node.status.conditions, "Ready")?.status === "Unknown";
}

/** Whether it routes between its containers and other nodes', or may be about to. */
export function managesNetwork(node: Node): boolean {
  return conditionOf(node.status.conditions, "NetworkReady")?.reason !== "Unmanaged";
}

/** Whether it runs containers and is known to enforce no NetworkPolicy. */
export function ignoresPolicies(node: Node): boolean {
  const { runtimes, enforcesPolicies } = node.status;
  return runtimes?.includes("docker") === true && (hasOldAgent(node) || enforcesPolicies === false);
}

export function addressOf(node: Node): string | undefined {
  return node.status.addresses?.find(({ type }) => type === "InternalIP")?.address;
}

const MAX_GPUS = 256;

export function allocatableOf({
  status: { allocatable = {} },
}: Node): Amounts & { tasks: number; gpus: number } {
  return {
    cpu: millicores(allocatable.cpu),
    memory: bytes(allocatable.memory),
    disk: bytes(allocatable["ephemeral-storage"]),
    tasks: bytes(allocatable.tasks),
    gpus: Math.min(bytes(allocatable.gpus), MAX_GPUS),
  };
}

export const PORT_USERS: Record<ReservedPort["use"], string> = {
  API: "orchctl's API",
  IngressHTTP: "orchctl's Ingress",
  IngressHTTPS: "orchctl's Ingress",
  Metrics: "orchctl's metrics",
  Tunnel: "orchctl's network",
  Host: "another program",
};

/** Where nodes have data of this Volume that it does not name, and that no restore has replaced. */
export function unclaimedOf(volume: Ref, nodes: readonly Node[]): Location[] {
  return nodes.flatMap(({ metadata, status }) =>
    (status.unclaimedFolders ?? [])
      .filter((each) => each.volume === keyOf(volume) && !each.isReplaced)
      .map(({ folder }) => ({ nodeName: metadata.name, folder })),
  );
}
