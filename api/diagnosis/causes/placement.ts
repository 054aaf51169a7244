import { allocatableOf, isNodeLost, isNodeReady, Nodes } from "../../objects/node.ts";
import type { Task } from "../../objects/task.ts";
import { requestsOf, volumesOf } from "../../objects/task/accessors.ts";
import { mismatch } from "../../objects/task/node-filters.ts";
import { Volumes } from "../../objects/volume.ts";
import type { Advice } from "../explanation.ts";
import { command, type Finding, progressing, unhealthy } from "../finding.ts";
import type { Snapshot } from "../snapshot.ts";

// Only the scheduler knows what other namespaces hold on a node, so its own words are the source.

const REMEDIES: [refusal: RegExp, Advice][] = [
  [/short of/, { text: "Lower its resources.requests, stop other work, or add a node." }],
  [/at the limit/, { text: "Wait for other tasks to end, or add a node." }],
  [
    /the label|the requirement/,
    {
      text: "Correct its nodeSelector, or label a node",
      command: "orchctl label node/NAME KEY=VALUE",
    },
  ],
  [/the taint/, { text: "Give it a toleration, or take the taint off." }],
  [/cordoned/, { text: "Let tasks onto the node again", command: "orchctl uncordon NAME" }],
  [/not ready/, { text: "See which nodes are down", command: "orchctl get nodes" }],
  [/without Docker/, { text: "Start Docker on a node, or remove `image` to run it as a process." }],
  [/with port/, { text: "Choose another port, or stop the task that has it." }],
  [/no node named/, { text: "Correct its nodeName", command: "orchctl get nodes" }],
  [
    /has no nodes/,
    { text: "Join a machine with `orchctl agent` and a token", command: "orchctl token create" },
  ],
];

export function examinePlacement(task: Task, snapshot: Snapshot): Finding {
  const { message = "" } = task.status;
  const refusals = message.replace(/^no node fits: /, "").split(/; (?=\d+ nodes? )/);
  const remedies = REMEDIES.filter(([refusal]) => refusal.test(message)).map(
    ([, advice]) => advice,
  );
  if (
    /short of|at the limit/.test(message) &&
    snapshot.roomWillFree &&
    fitsOnEmptyNode(task, snapshot)
  ) {
    return {
      ...progressing("Unschedulable", `waits for room: ${refusals.join("; ")}`),
      next: remedies,
    };
  }
  const pinned = volumesOf(task.spec)
    .flatMap((name) => snapshot.find(Volumes, name) ?? [])
    .find(({ status }) => status.nodeName !== undefined);
  if (pinned === undefined) {
    return refusals.length === 1
      ? unhealthy("Unschedulable", `fits on no node: ${refusals.join()}`, ...remedies)
      : { ...unhealthy("Unschedulable", "fits on no node", ...remedies), details: refusals };
  }

  const { name } = pinned.metadata;
  const { nodeName } = pinned.status;
  const node = snapshot.find(Nodes, nodeName);
  const there = refusals.find((refusal) => !refusal.includes(`without volume ${name},`));
  const startError = node && isNodeLost(node) ? "lost" : (there?.replace(/^1 node /, "") ?? "gone");
  return unhealthy(
    "VolumePinned",
    `can run only on ${nodeName}, where volume ${name} is, and that node is ${startError}`,
    ...remedies.map((remedy) => ({
      ...remedy,
      command: remedy.command?.replace("NAME", nodeName ?? ""),
    })),
    command(
      "Or give up the volume's data, and apply the Volume again",
      task,
      `delete volume/${name}`,
    ),
  );
}

/** A wide Run queues for room as a matter of course, which is no trouble if its turn will come. */
function fitsOnEmptyNode({ spec }: Task, snapshot: Snapshot): boolean {
  const { cpu, memory, disk } = requestsOf(spec);
  return snapshot.all(Nodes).some((node) => {
    const room = allocatableOf(node);
    return (
      cpu <= room.cpu &&
      memory <= room.memory &&
      disk <= room.disk &&
      isNodeReady(node) &&
      mismatch(spec, node) === undefined
    );
  });
}
