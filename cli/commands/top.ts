import { Argument, type Command } from "commander";
import { allocatableOf, Nodes } from "../../api/objects/node.ts";
import { Tasks } from "../../api/objects/task.ts";
import { formatBytes } from "../../api/schema/units.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { type Heartbeat, HEARTBEATS_PATH, type NodeStats } from "../../api/wire/node-calls.ts";
import { isApiError } from "../../api/wire/status.ts";
import { type SelectionFlags, withSelection } from "../flags.ts";
import { printTable } from "../output/table.ts";
import { note, warn } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";

export function define(command: Command): void {
  withSelection(command)
    .addArgument(
      new Argument("[kind]", "what to measure")
        .choices(["nodes", "node", "tasks", "task"])
        .default("nodes"),
    )
    .argument("[name]", "only this one")
    .action(async (kind: string, name: string | undefined, flags: SelectionFlags) => {
      const session = await openSession(flags);
      await (kind.startsWith("node") ? topNodes : topTasks)(session, name, flags);
    });
}

async function topNodes(
  { client }: Session,
  name: string | undefined,
  flags: SelectionFlags,
): Promise<void> {
  const nodes =
    name === undefined
      ? (await client.list(Nodes, { labelSelector: flags.selector })).items
      : [await client.get(Nodes, { name })];
  const { items } = await client.request<{ items: Heartbeat[] }>({
    method: "GET",
    path: HEARTBEATS_PATH,
  });
  const rows = nodes.map((node) => {
    const usage = items.find((each) => each.node === node.metadata.name)?.usage;
    const cells = (["cpu", "memory", "disk"] as const).flatMap((resource) => {
      const used = usage?.used[resource] ?? 0;
      return usage === undefined
        ? ["", ""]
        : [
            resource === "cpu" ? `${used}m` : formatBytes(used),
            `${Math.round((100 * used) / usage.total[resource])}%`,
          ];
    });
    return [node.metadata.name, ...cells, usage && `${usage.tasks}/${allocatableOf(node).tasks}`];
  });
  printTable(["Name", "CPU", "CPU%", "Memory", "Memory%", "Disk", "Disk%", "Tasks"], rows);
}

async function topTasks(
  { client, namespace }: Session,
  name: string | undefined,
  flags: SelectionFlags,
): Promise<void> {
  const selection = {
    namespace: flags.allNamespaces ? undefined : namespace,
    labelSelector: flags.selector,
    fieldSelector: "status.phase=Running",
  };
  const tasks =
    name === undefined
      ? (await client.list(Tasks, selection)).items
      : [await client.get(Tasks, { namespace, name })];
  if (tasks.length === 0) return note("No tasks are running.");
  const measured = await Promise.all(
    Array.from(new Set(tasks.flatMap(({ status }) => status.nodeName ?? [])), async (node) => {
      try {
        return (
          await client.request<NodeStats>({
            method: "GET",
            path: pathOf(Nodes, { name: node }, "proxy", "stats"),
          })
        ).tasks;
      } catch (error) {
        if (!isApiError(error, "ServiceUnavailable")) throw error;
        warn(error.message);
        return [];
      }
    }),
  );
  const rows = tasks.map(({ metadata, status }) => {
    const usage = measured
      .flat()
      .find((each) => each.name === metadata.name && each.namespace === metadata.namespace);
    return [
      ...(flags.allNamespaces ? [metadata.namespace] : []),
      metadata.name,
      usage && `${usage.cpu}m`,
      usage && formatBytes(usage.memory),
      status.nodeName,
    ];
  });
  printTable(
    [...(flags.allNamespaces ? ["Namespace"] : []), "Name", "CPU", "Memory", "Node"],
    rows,
  );
}
