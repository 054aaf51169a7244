import {
  addressOf,
  allocatableOf,
  isNodeLost,
  isNodeReady,
  type Node,
  Nodes,
} from "../../../api/objects/node.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { isActive } from "../../../api/objects/task/status.ts";
import { formatBytes } from "../../../api/schema/units.ts";
import type { Usage } from "../../../api/wire/node-calls.ts";
import { mapValues } from "../../../system/json.ts";
import { byName } from "../../../api/objects/order.ts";
import type { Cell, DetailView, ListView } from "../../protocol.ts";
import type { Context } from "./context.ts";
import { detailOf } from "./detail.ts";
import { chartsOf } from "./releases.ts";
import { linkTo, tableOf } from "./table.ts";
import { tasksTable } from "./tasks.ts";

function statusOfNode(node: Node): string {
  if (!isNodeReady(node)) return isNodeLost(node) ? "Lost" : "NotReady";
  return node.spec?.unschedulable ? "Cordoned" : "Ready";
}

function formatCores(thousandths: number): string {
  return String(Number((thousandths / 1000).toFixed(1)));
}

function usageColumns({ heartbeats }: Context): Record<string, (node: Node) => Cell | undefined> {
  const usages = new Map(heartbeats.map(({ node, usage }) => [node, usage]));
  const usageOf = (node: Node): Usage | undefined =>
    isNodeReady(node) ? usages.get(node.metadata.name) : undefined;
  const meter =
    (resource: "cpu" | "memory" | "disk", format: (amount: number) => string) =>
    (node: Node): Cell | undefined => {
      const usage = usageOf(node);
      if (usage === undefined) return undefined;
      const [used, total] = [usage.used[resource], usage.total[resource]];
      return { share: used / Math.max(total, 1), label: `${format(used)} of ${format(total)}` };
    };
  return {
    "CPU cores": meter("cpu", formatCores),
    Memory: meter("memory", formatBytes),
    Disk: meter("disk", formatBytes),
    Tasks: (node) => {
      const usage = usageOf(node);
      return usage && `${usage.tasks} of ${allocatableOf(node).tasks}`;
    },
    Runtimes: ({ status }) => status.runtimes?.join(", "),
  };
}

export function nodesView(context: Context): ListView {
  const table = tableOf(
    "Nodes",
    byName(context.snapshot.all(Nodes)),
    { Name: linkTo, Status: (node) => ({ status: statusOfNode(node) }), ...usageColumns(context) },
    context.route,
  );
  return { type: "list", title: "Nodes", tables: [table] };
}

export function nodeView(context: Context, node: Node): DetailView {
  const tasks = context.snapshot
    .all(Tasks)
    .filter(({ status }) => status.nodeName === node.metadata.name && isActive(status.phase));
  const conditions = tableOf("Conditions", node.status.conditions ?? [], {
    Condition: ({ type }) => type,
    Holds: ({ status }) => status,
    Detail: ({ message, reason }) => message ?? reason,
  });
  return {
    type: "detail",
    ...detailOf(context, node, {
      status: statusOfNode(node),
      facts: {
        ...mapValues(usageColumns(context), (column) => column(node)),
        Address: addressOf(node),
        Version: node.status.nodeInfo?.kubeletVersion,
      },
      actions: [],
      tables: [
        { ...tasksTable(context, tasks), title: `Tasks of ${context.route.namespace}` },
        conditions,
      ],
    }),
    charts: chartsOf(context.snapshot, titleOf(node)),
  };
}
