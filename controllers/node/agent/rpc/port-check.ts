import type { PortCheck } from "../../../../api/wire/node-calls.ts";
import { type SocketEntry, SocketState } from "../../../../system/sockets.ts";
import type { TaskAccess } from "../../runtime/actions.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";

/** Finds a fault only on evidence. A task that listens nowhere may still be starting, or upgrading its data. */
export async function checkPort(
  agent: AgentContext,
  access: TaskAccess,
  { task, port }: { task: string; port: number },
  signal: AbortSignal,
): Promise<PortCheck> {
  const assignment = agent.assignments.ofTask(task);
  if (assignment?.attempt.state !== "running" || assignment.task.spec.hostNetwork) return {};
  const sockets = await runtimeFor(agent, assignment).sockets?.(containerRefOf(assignment));
  const fault = faultAmong(sockets ?? [], port);
  if (fault === undefined) return {};
  // A rootless engine reaches loopback, and the task's own firewall may redirect the port.
  const connection = await access.connect(assignment, port, signal).catch(() => undefined);
  connection?.destroy();
  return connection === undefined ? { fault } : {};
}

function faultAmong(sockets: readonly SocketEntry[], port: number): string | undefined {
  const listening = sockets.filter(({ state }) => state === SocketState.listening);
  const open = new Set(listening.flatMap((each) => (each.isLoopback ? [] : each.port)));
  if (open.has(port)) return undefined;
  if (listening.some((each) => each.port === port)) {
    return `listens on port ${port} only at localhost, and has to listen at 0.0.0.0`;
  }
  const others = Array.from(open).toSorted((a, b) => a - b);
  return others.length === 0
    ? undefined
    : `listens on ${others.slice(0, 5).join(", ")}, and not on ${port}`;
}
