import { isDeleting, controllerOf } from "../../../api/objects/meta.ts";
import { PORT_USERS } from "../../../api/objects/node.ts";
import type { Task } from "../../../api/objects/task.ts";
import {
  type Amounts,
  hostPortsOf,
  requestsOf,
  runtimeOf,
} from "../../../api/objects/task/accessors.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { mismatch, missingRuntime, untolerated } from "../../../api/objects/task/node-filters.ts";
import type { Volume } from "../../../api/objects/volume.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { bytes, formatBytes, formatCpu } from "../../../api/schema/units.ts";
import { type SchedulerCache, type Candidate, spreadKey } from "./cache.ts";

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
}

export function requirementsOf(task: Task, volumes: readonly Volume[]): Requirements {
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
    ignoresCordon: controllerOf(task)?.kind === "DaemonSet",
  };
}

/** Returns why a node will not do, in words that follow "2 nodes". */
interface Filter {
  refuse(need: Requirements, candidate: Candidate): string | undefined;
  /** Adds figures from all the nodes that it refused. */
  detail?(need: Requirements, refused: readonly Candidate[]): string;
}

function room(resource: keyof Amounts, word: string, format: (amount: number) => string): Filter {
  const free = ({ capacity, account }: Candidate): number =>
    Math.max(0, capacity[resource] - account[resource]);
  const refusal = `short of ${word}`;
  return {
    refuse: ({ amounts }, candidate) => (amounts[resource] > free(candidate) ? refusal : undefined),
    detail: ({ amounts }, refused) =>
      ` (it needs ${format(amounts[resource])}; the most free is ${format(refused.reduce((most, each) => Math.max(most, free(each)), 0))})`,
  };
}

function clash(a: string, b: string): boolean {
  return a === b || (a.endsWith("/") && b.startsWith(a)) || (b.endsWith("/") && a.startsWith(b));
}

function volumeRefusal({ metadata, status }: Volume, { node }: Candidate): string | undefined {
  if (status.nodeName !== undefined) {
    return status.nodeName === node.metadata.name
      ? undefined
      : `without volume ${metadata.name}, which is on ${status.nodeName}`;
  }
  const lacking = metadata.annotations?.[Annotation.runtimes]
    ?.split(",")
    .find((runtime) => !node.status.runtimes?.some((each) => each === runtime));
  return lacking && `without the ${lacking} runtime, which another task in its workspace needs`;
}

/** In the order that gives the most telling reason: what can never fit comes before what is full. */
const FILTERS: readonly Filter[] = [
  {
    refuse: ({ volumes }, candidate) =>
      volumes.length === 0
        ? undefined
        : volumes.map((volume) => volumeRefusal(volume, candidate)).find(Boolean),
  },
  { refuse: ({ spec }, { node }) => mismatch(spec, node) },
  { refuse: (_, { ready, node }) => (ready && !isDeleting(node) ? undefined : "not ready") },
  {
    refuse: ({ ignoresCordon }, { node }) =>
      node.spec?.unschedulable && !ignoresCordon ? "cordoned" : undefined,
  },
  { refuse: ({ spec }, { node }) => missingRuntime(spec, node) },
  room("cpu", "CPU", formatCpu),
  room("memory", "memory", formatBytes),
  room("disk", "disk", formatBytes),
  {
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
    refuse: (_, { account, capacity }) =>
      account.tasks < capacity.tasks ? undefined : `at the limit of ${capacity.tasks} tasks`,
  },
];

/** Higher is better. Each term outweighs all those after it, down to load against image. */
function score(
  { spec, amounts, family, image }: Requirements,
  { node, account, capacity, images }: Candidate,
): number {
  const share = (used: number, total: number): number => (total > 0 ? used / total : 0);
  const load =
    (share(account.cpu + amounts.cpu, capacity.cpu) +
      share(account.memory + amounts.memory, capacity.memory) +
      share(account.tasks, capacity.tasks)) /
    3;
  const unwelcome =
    node.spec?.taints !== undefined && untolerated(spec, node, "PreferNoSchedule") !== undefined;
  const packing = spec.placement === "BinPack";
  const siblings = family === undefined || packing ? 0 : account.families.of(family);
  const hasImage = image !== undefined && runtimeOf(spec) === "docker" && images.has(image);
  return (
    (unwelcome ? UNWELCOME : 0) +
    SIBLING * siblings +
    (packing ? load : -load) +
    (hasImage ? IMAGE_BONUS : 0)
  );
}

/** Having the image is worth about as much as running three fewer tasks. */
const IMAGE_BONUS = 0.004;
const SIBLING = -2;
const UNWELCOME = -1e6;
/** Spreading settles for the best of this many nodes, if that has no sibling and is not unwelcome. */
const ENOUGH_NODES = 100;

export type Placement = { node: string } | { message: string };

/** The best node for a task, or why there is none. */
export function place(need: Requirements, cache: SchedulerCache): Placement {
  const { candidates } = cache;
  const pinned = need.spec.nodeName === undefined ? undefined : candidates.get(need.spec.nodeName);
  if (need.spec.nodeName !== undefined && pinned === undefined) {
    return { message: `there is no node named ${need.spec.nodeName}` };
  }
  const considered = (): Iterable<Candidate> => (pinned === undefined ? cache.inTurn() : [pinned]);

  let best: { node: string; score: number } | undefined;
  let left = need.spec.placement === "BinPack" ? Infinity : ENOUGH_NODES;
  for (const candidate of considered()) {
    // Scoring is the cheaper test, so only a node that would win is filtered.
    const value = score(need, candidate);
    if (
      value > (best?.score ?? -Infinity) &&
      FILTERS.every((filter) => filter.refuse(need, candidate) === undefined)
    ) {
      best = { node: candidate.node.metadata.name, score: value };
    }
    if (--left <= 0 && best !== undefined && best.score > SIBLING) break;
  }
  return best ?? { message: explain(need, Array.from(considered())) };
}

function explain(need: Requirements, candidates: readonly Candidate[]): string {
  if (candidates.length === 0) return "the cluster has no nodes";
  const reasons = new Map<string, { filter: Filter; refused: Candidate[] }>();
  for (const candidate of candidates) {
    for (const filter of FILTERS) {
      const reason = filter.refuse(need, candidate);
      if (reason === undefined) continue;
      const entry = reasons.get(reason) ?? { filter, refused: [] };
      reasons.set(reason, entry);
      entry.refused.push(candidate);
      break;
    }
  }
  const parts = Array.from(reasons)
    .toSorted(([, a], [, b]) => b.refused.length - a.refused.length)
    .slice(0, 8)
    .map(
      ([reason, { filter, refused }]) =>
        `${refused.length} ${refused.length === 1 ? "node" : "nodes"} ${reason}${filter.detail?.(need, refused) ?? ""}`,
    );
  return `no node fits: ${parts.join("; ")}`;
}
