import type { PortCheck } from "../../../../api/wire/node-calls.ts";
import type { TaskAccess } from "../../runtime/actions.ts";
import { portFaultOf } from "../../runtime/ports.ts";
import type { AgentContext } from "../context.ts";

export async function checkPort(
  agent: AgentContext,
  access: TaskAccess,
  { task, port }: { task: string; port: number },
  signal: AbortSignal,
): Promise<PortCheck> {
  const assignment = agent.assignments.ofTask(task);
  if (assignment?.attempt.state !== "running") return {};
  const fault = await portFaultOf(access, assignment, port);
  if (fault === undefined) return {};
  // A rootless engine reaches loopback, and the task's own firewall may redirect the port.
  const connection = await access.connect(assignment, port, signal).catch(() => undefined);
  connection?.destroy();
  return connection === undefined ? { fault } : {};
}
