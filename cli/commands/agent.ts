import { type Command, Option } from "commander";
import type { Task } from "../../api/objects/task.ts";
import { formatBytes, formatCpu } from "../../api/schema/units.ts";
import type { NodeStats } from "../../api/wire/node-calls.ts";
import { type AgentFlags, agentOptionsOf, withAgentFlags } from "../daemon-flags.ts";
import { withDataDir } from "../store-flags.ts";
import { askAgent, usedDataDir } from "../daemon/agent-socket.ts";
import { limitHeapGrowth } from "../daemon/heap.ts";
import { createLogger } from "../daemon/logging.ts";
import { failure, interruption } from "../exit.ts";
import { toJson } from "../output/objects.ts";
import { printTable } from "../output/table.ts";
import { print } from "../output/terminal.ts";

export function define(command: Command): void {
  withAgentFlags(command)
    .enablePositionalOptions()
    .action(async (flags: AgentFlags) => {
      const options = agentOptionsOf(flags);
      const signal = interruption();
      limitHeapGrowth();
      await (await import("../daemon/agent.ts")).runAgent(options, createLogger(flags), signal);
    });

  withDataDir(command.command("status"))
    .description("Ask the agent on this machine what it is running. It needs no server.")
    .addOption(new Option("-o, --output <format>", "the format").choices(["json"]))
    .action((flags: { dataDir?: string; output?: string }) =>
      status(usedDataDir(flags.dataDir ?? command.opts<AgentFlags>().dataDir), flags.output),
    );
}

async function status(dataDir: string, output: string | undefined): Promise<void> {
  const [link, tasks, stats] = await Promise.all([
    askAgent<{ connected: boolean }>(dataDir, "/status"),
    askAgent<{ items: Task[] }>(dataDir, "/tasks"),
    askAgent<NodeStats>(dataDir, "/stats"),
  ]);
  if (link === undefined || tasks === undefined || stats === undefined) {
    throw failure(
      `no agent is running with the data folder ${dataDir}. Name another with --data-dir.`,
    );
  }
  if (output === "json") {
    return void process.stdout.write(
      toJson({
        node: stats.node,
        connected: link.connected,
        usage: stats.usage,
        tasks: tasks.items,
      }),
    );
  }

  const { used, total } = stats.usage;
  print(
    `Node ${stats.node} is ${link.connected ? "connected to" : "cut off from"} the control plane.`,
  );
  print(
    `CPU ${formatCpu(used.cpu)} of ${formatCpu(total.cpu)}, memory ${formatBytes(used.memory)} of ${formatBytes(total.memory)}, disk ${formatBytes(used.disk)} of ${formatBytes(total.disk)}.`,
  );
  const rows = tasks.items.map(({ metadata, status: { phase, ready, attempts, reason } }) => [
    metadata.namespace,
    metadata.name,
    phase,
    ready,
    attempts,
    reason,
  ]);
  if (rows.length > 0) {
    printTable(["Namespace", "Name", "Phase", "Ready", "Attempts", "Reason"], rows);
  }
}
