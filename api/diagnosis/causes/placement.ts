import { DaemonSets } from "../../objects/daemon-set.ts";
import { Images } from "../../objects/image.ts";
import { controllerOf } from "../../objects/meta.ts";
import { Label } from "../../objects/well-known.ts";
import { allocatableOf, isNodeLost, isNodeReady, Nodes } from "../../objects/node.ts";
import { describeRefusal, type NodeFilter } from "../../objects/reasons.ts";
import type { Task } from "../../objects/task.ts";
import { clusterImagesOf, requestsOf, runtimeOf, volumesOf } from "../../objects/task/accessors.ts";
import { isMeantFor } from "../../objects/task/node-filters.ts";
import { type Volume, Volumes } from "../../objects/volume.ts";
import type { Advice } from "../explanation.ts";
import { command, type Finding, progressing, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";
import { restoreAdvice } from "./node.ts";

// Only the scheduler knows what other namespaces hold on a node, so its refusals are the source.

const REMEDIES: Record<NodeFilter, (task: Task, node: string) => Advice | undefined> = {
  Resources: () => ({ text: "Lower its resources.requests, stop other work, or add a node." }),
  NetworkPolicy: () => ({
    text: "Policies take an agent that manages the network, as root with nftables. Add one, or delete the policy.",
  }),
  TaskLimit: () => ({ text: "Wait for other tasks to end, or add a node." }),
  Labels: ({ spec }, node) =>
    spec.nodeSelector?.[Label.machine] === undefined
      ? {
          text: "Correct its nodeSelector or constraints, or label a node",
          command: `orchctl label node/${node} KEY=VALUE`,
        }
      : {
          text: "It binds a folder of the machine that applied it, which is no node. Mount that :ro and use `orchctl deploy`, which ships the files, or use a named volume for data.",
        },
  Taint: () => ({ text: "Give it a toleration, or take the taint off." }),
  Cordon: (_, node) => ({
    text: "Let tasks onto the node again",
    command: `orchctl uncordon ${node}`,
  }),
  Ready: () => ({ text: "See which nodes are down", command: "orchctl get nodes" }),
  Runtime: ({ spec }) =>
    runtimeOf(spec) === "docker"
      ? { text: "Start Docker on a node, or remove `image` to run it as a process." }
      : undefined,
  AgentLevel: () => ({ text: "Upgrade orchctl on that node." }),
  Platform: () => ({
    text: "See why its image was not built for that platform",
    command: "orchctl get images",
  }),
  Port: () => ({ text: "Choose another port, or stop the task that has it." }),
  NodeName: () => ({ text: "Correct its nodeName", command: "orchctl get nodes" }),
  NoNodes: () => ({
    text: "Join a machine with `orchctl agent` and a token",
    command: "orchctl token create",
  }),
  Volume: () => undefined,
  WorkspaceRuntime: () => undefined,
};

function refusedBy(task: Task, filter: NodeFilter): boolean {
  return task.status.details?.refusals?.some((each) => each.filter === filter) ?? false;
}

function remediesOf(task: Task, node: string = "NAME"): Advice[] {
  const filters = new Set(task.status.details?.refusals?.map(({ filter }) => filter));
  return Object.entries(REMEDIES)
    .filter(([filter]) => filters.has(filter))
    .flatMap(([, remedy]) => remedy(task, node) ?? []);
}

export function examinePlacement(task: Task, snapshot: ClusterSnapshot): Finding {
  const { message = "", details } = task.status;
  if (details?.refusals === undefined) {
    return unhealthy("Unschedulable", `cannot be placed: ${message}`);
  }

  const refusals = details.refusals.map(describeRefusal);
  const lacksRoom = refusedBy(task, "Resources") || refusedBy(task, "TaskLimit");
  if (lacksRoom && snapshot.roomWillFree && fitsOnEmptyNode(task, snapshot)) {
    return {
      ...progressing("Unschedulable", `waits for room: ${refusals.join("; ")}`),
      next: remediesOf(task),
    };
  }
  const images = refusedBy(task, "Platform")
    ? clusterImagesOf(task.spec).flatMap((name) => snapshot.find(Images, name) ?? [])
    : [];
  if (images.length > 0) {
    const state = images.some(({ status }) => status.message !== undefined)
      ? "Unhealthy"
      : "Progressing";
    const related = images.map((to) => ({ to }));
    return {
      state,
      reason: "Unschedulable",
      message: `fits on no node until its image is built for one: ${refusals.join("; ")}`,
      related,
    };
  }
  const [pinned, ...others] = volumesOf(task.spec)
    .flatMap((name) => snapshot.find(Volumes, name) ?? [])
    .filter(({ status }) => status.nodeName !== undefined);
  if (pinned !== undefined) {
    return examineApart(task, pinned, others) ?? examinePinned(task, pinned, snapshot);
  }
  return refusals.length === 1
    ? unhealthy("Unschedulable", `fits on no node: ${refusals.join()}`, ...remediesOf(task))
    : { ...unhealthy("Unschedulable", "fits on no node", ...remediesOf(task)), details: refusals };
}

/** Set if the task would have to be on two nodes at once. */
function examineApart(task: Task, volume: Volume, others: readonly Volume[]): Finding | undefined {
  const { name } = volume.metadata;
  const home = volume.status.nodeName;
  const other = others.find(({ status }) => status.nodeName !== home);
  const wanted = other?.status.nodeName ?? task.spec.nodeName;
  if (wanted === undefined || wanted === home) return undefined;
  const why = other === undefined ? "" : `, where volume ${other.metadata.name} is`;
  const isPerNode = controllerOf(task)?.kind === DaemonSets.kind;
  return unhealthy(
    "VolumePinned",
    `has to run on ${wanted}${why}, but volume ${name} is on ${home}`,
    isPerNode
      ? { text: "A Volume is on one node. For data on each node, mount an absolute path there." }
      : moveAdvice(task, name, wanted),
  );
}

function moveAdvice(task: Task, volume: string, node: string): Advice {
  return command(
    "To move the volume, back it up, and then restore it",
    task,
    `restore volume/${volume} --node ${node}`,
  );
}

function examinePinned(
  task: Task,
  { metadata: { name }, status: { nodeName, lastBackupAt } }: Volume,
  snapshot: ClusterSnapshot,
): Finding {
  const node = snapshot.find(Nodes, nodeName);
  // Every other node was refused for lacking the volume.
  const there = task.status.details?.refusals?.find(({ filter }) => filter !== "Volume");
  const isLost = node !== undefined && isNodeLost(node);
  const state = isLost ? "lost" : (there?.message ?? "gone");
  const giveUp = command(
    "If the machine is gone for good, give up the volume's data, and apply the Volume again",
    task,
    `delete volume/${name}`,
  );
  const ifGone = lastBackupAt === undefined ? giveUp : restoreAdvice(task, name, snapshot);
  return unhealthy(
    "VolumePinned",
    `can run only on ${nodeName}, where volume ${name} is, and that node is ${state}`,
    ...remediesOf(task, nodeName),
    isLost || there === undefined ? ifGone : moveAdvice(task, name, "NAME"),
  );
}

/** A wide Run queues for room as a matter of course, which is no trouble if its turn will come. */
function fitsOnEmptyNode({ spec }: Task, snapshot: ClusterSnapshot): boolean {
  const { cpu, memory, disk } = requestsOf(spec);
  return snapshot.all(Nodes).some((node) => {
    const room = allocatableOf(node);
    return (
      cpu <= room.cpu &&
      memory <= room.memory &&
      disk <= room.disk &&
      (typeof spec.gpus === "string" ? 1 : (spec.gpus ?? 0)) <= room.gpus &&
      isNodeReady(node) &&
      isMeantFor(spec, node)
    );
  });
}
