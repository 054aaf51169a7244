import { type Image, variantFor } from "../../../api/objects/image.ts";
import { controllerOf, isDeleting } from "../../../api/objects/meta.ts";
import { hasOldAgent, platformOf, PORT_USERS } from "../../../api/objects/node.ts";
import type { NodeFilter } from "../../../api/objects/reasons.ts";
import type { Task } from "../../../api/objects/task.ts";
import { type Amounts, hostPortsOf, requestsOf } from "../../../api/objects/task/accessors.ts";
import { implicationsOf } from "../../../api/objects/task/implications.ts";
import {
  labelRefusal,
  missingRuntime,
  taintRefusal,
} from "../../../api/objects/task/node-filters.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import type { Volume } from "../../../api/objects/volume.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { bytes, formatBytes, formatCpu } from "../../../api/schema/units.ts";
import { type Candidate, freeGpusOf, spreadKey } from "./cache.ts";

/** What a task asks of a node. */
export interface Requirements {
  spec: TaskSpec;
  /** Its requests, and the size of any Volume that it would bring with it. */
  amounts: Amounts;
  hostPorts: string[];
  volumes: readonly Volume[];
  family: string | undefined;
  image: string | undefined;
  ignoresCordon: boolean;
  needsNewAgent: boolean;
  /** The cluster's own images that it runs. */
  images: readonly Image[];
  preferredNode: string | undefined;
  /** The name of a NetworkPolicy that selects it. */
  policy: string | undefined;
}

export function requirementsOf(
  task: Task,
  volumes: readonly Volume[],
  images: readonly Image[] = [],
  policy?: string,
): Requirements {
  const { spec } = task;
  const requests = requestsOf(spec);
  const disk = volumes.reduce(
    (sum, volume) => sum + (volume.status.nodeName === undefined ? bytes(volume.spec?.size) : 0),
    requests.disk,
  );
  const image =
    spec.image === undefined || /[:@][^/]*$/.test(spec.image) ? spec.image : `${spec.image}:latest`;
  return {
    spec,
    amounts: { ...requests, disk },
    hostPorts: hostPortsOf(spec),
    volumes,
    family: spreadKey(task),
    image,
    ignoresCordon: ignoresCordon(task),
    needsNewAgent: implicationsOf(spec, "newAgent").length > 0,
    images,
    policy,
    preferredNode: task.metadata.annotations?.[Annotation.preferNode] ?? builderFor(task, images),
  };
}

/** A cordoned node's Volumes are still backed up, and restored in place. */
function ignoresCordon(task: Task): boolean {
  const owner = controllerOf(task)?.kind;
  return (
    owner === "DaemonSet" ||
    owner === "Snapshot" ||
    owner === "BackupPlan" ||
    (owner === "Restore" && task.spec.nodeName !== undefined)
  );
}

/** Until an image has been stored only its builder has it. That is worth going by for a task that soon ends. */
function builderFor(task: Task, images: readonly Image[]): string | undefined {
  if (task.spec.restartPolicy === "Always" || controllerOf(task)?.kind === "Deployment") {
    return undefined;
  }
  const variants = images.flatMap(({ status }) => status.variants ?? []);
  return variants.find(({ content }) => content === undefined)?.nodeName;
}

/** Returns why a node will not do, in words that follow "2 nodes". */
export interface Filter {
  name: NodeFilter;
  refuse(requirements: Requirements, candidate: Candidate): string | undefined;
  /** Adds figures from all the nodes that it refused. */
  detail?(requirements: Requirements, refused: readonly Candidate[]): string;
}

function room(resource: keyof Amounts, word: string, format: (amount: number) => string): Filter {
  const free = ({ capacity, account }: Candidate): number =>
    Math.max(0, capacity[resource] - account[resource]);
  const refusal = `short of ${word}`;
  return {
    name: "Resources",
    refuse: ({ amounts }, candidate) => (amounts[resource] > free(candidate) ? refusal : undefined),
    detail: ({ amounts }, refused) =>
      ` (it needs ${format(amounts[resource])}; the most free is ${format(refused.reduce((most, each) => Math.max(most, free(each)), 0))})`,
  };
}

function clash(a: string, b: string): boolean {
  return a === b || (a.endsWith("/") && b.startsWith(a)) || (b.endsWith("/") && a.startsWith(b));
}

function volumeElsewhere({ volumes }: Requirements, { node }: Candidate): string | undefined {
  const volume = volumes.find(
    ({ status }) => status.nodeName !== undefined && status.nodeName !== node.metadata.name,
  );
  return volume && `without volume ${volume.metadata.name}, which is on ${volume.status.nodeName}`;
}

function workspaceRuntimeMissing(
  { volumes }: Requirements,
  { node }: Candidate,
): string | undefined {
  const lacking = volumes
    .filter(({ status }) => status.nodeName === undefined)
    .flatMap(({ metadata }) => metadata.annotations?.[Annotation.runtimes]?.split(",") ?? [])
    .find((runtime) => !node.status.runtimes?.some((each) => each === runtime));
  return lacking && `without the ${lacking} runtime, which another task in its workspace needs`;
}

/** In the order that gives the most telling reason: what can never fit comes before what is full. */
export const FILTERS: readonly Filter[] = [
  { name: "Volume", refuse: volumeElsewhere },
  { name: "WorkspaceRuntime", refuse: workspaceRuntimeMissing },
  { name: "Labels", refuse: ({ spec }, { node }) => labelRefusal(spec, node) },
  { name: "Taint", refuse: ({ spec }, { node }) => taintRefusal(spec, node) },
  {
    name: "Ready",
    refuse: (_, { ready, node }) => (ready && !isDeleting(node) ? undefined : "not ready"),
  },
  {
    name: "Cordon",
    refuse: (requirements, { node }) =>
      node.spec?.unschedulable && !requirements.ignoresCordon ? "cordoned" : undefined,
  },
  { name: "Runtime", refuse: ({ spec }, { node }) => missingRuntime(spec, node) },
  {
    name: "AgentLevel",
    refuse: ({ needsNewAgent }, { node }) =>
      needsNewAgent && hasOldAgent(node) ? "with an orchctl too old for it" : undefined,
  },
  {
    name: "Platform",
    refuse: ({ images }, { node }) => {
      const lacking = images.find((image) => variantFor(image, platformOf(node)) === undefined);
      return (
        lacking &&
        `of platform ${platformOf(node)}, for which image ${lacking.metadata.name} is not built`
      );
    },
  },
  {
    name: "NetworkPolicy",
    refuse: ({ policy }, { node }) =>
      policy === undefined || node.status.enforcesPolicies
        ? undefined
        : `unable to enforce NetworkPolicy ${policy}`,
  },
  room("cpu", "CPU", formatCpu),
  room("memory", "memory", formatBytes),
  room("disk", "disk", formatBytes),
  {
    name: "Resources",
    refuse: ({ spec: { gpus } }, candidate) => {
      if (gpus === undefined) return undefined;
      if (candidate.capacity.gpus === 0) return "without a GPU";
      return typeof gpus === "number" && freeGpusOf(candidate).length < gpus
        ? "short of GPUs"
        : undefined;
    },
  },
  {
    name: "Port",
    refuse: ({ hostPorts }, { account }) => {
      const [protocol, port] =
        hostPorts
          .find((wanted) =>
            Array.from(account.hostPorts.keys()).some((held) => clash(wanted, held)),
          )
          ?.split("/") ?? [];
      return port && `with port ${port}/${protocol} taken by another task`;
    },
  },
  {
    name: "Port",
    refuse: ({ hostPorts }, { node }) => {
      const own = node.status.reservedPorts?.find(
        ({ port, protocol, use, idle }) =>
          use !== "Host" &&
          idle !== true &&
          hostPorts.some((wanted) => wanted.startsWith(`${protocol}/${port}/`)),
      );
      return own && `with port ${own.port}/${own.protocol} taken by ${PORT_USERS[own.use]}`;
    },
  },
  {
    name: "TaskLimit",
    refuse: (_, { account, capacity }) =>
      account.tasks < capacity.tasks ? undefined : `at the limit of ${capacity.tasks} tasks`,
  },
];
