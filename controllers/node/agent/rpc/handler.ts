// Answers the calls that reach a node, through the tunnel or its local socket: logs, exec, port-
// forward, files and usage.

import { type Task, Tasks } from "../../../../api/objects/task.ts";
import type { NodeCall, NodeStats, RouteVersions, Usage } from "../../../../api/wire/node-calls.ts";
import { ApiError } from "../../../../api/wire/status.ts";
import { type Answer, sending } from "../../../../api/wire/tunnel.ts";
import { bytesOf } from "../../../../system/bytes.ts";
import { sleep } from "../../../../system/clock.ts";
import type { TaskAccess } from "../../runtime/actions.ts";
import type { Assignment } from "../../state/assignment.ts";
import { openLog, type Readers } from "../output/logs.ts";
import { runtimeFor, containerRefOf, type AgentContext } from "../context.ts";
import { countersOf } from "./counters.ts";
import { checkPort } from "./port-check.ts";
import { execIn } from "./task-access.ts";

const SAMPLE_MS = 500;

/** What the node says of itself, to a server or on its own socket. */
export interface NodeReads {
  tasks(): Promise<object>;
  stats(): Promise<NodeStats>;
}

export function nodeReads(agent: AgentContext, tasks: () => Task[], usage: () => Usage): NodeReads {
  const { clock, assignments, node } = agent;

  async function sample(assignment: Assignment): Promise<NodeStats["tasks"][number]> {
    const measure = async (): Promise<{ cpuMs: number; memory: number; at: number }> => ({
      ...(await runtimeFor(agent, assignment).usage(containerRefOf(assignment))),
      at: clock.now(),
    });
    const first = await measure();
    await sleep(clock, SAMPLE_MS);
    const second = await measure();
    const { name, namespace } = assignment.task.metadata;
    return {
      name,
      namespace,
      memory: second.memory,
      cpu: Math.max(0, Math.round((1000 * (second.cpuMs - first.cpuMs)) / (second.at - first.at))),
    };
  }

  return {
    tasks: async () => ({
      apiVersion: Tasks.apiVersion,
      kind: "TaskList",
      metadata: {},
      items: tasks(),
    }),
    async stats() {
      // One that ends while it is measured is left out.
      const samples = await Promise.allSettled(
        assignments
          .list()
          .filter(({ attempt }) => attempt.state === "running")
          .map(sample),
      );
      return {
        node: node.name,
        usage: usage(),
        tasks: samples.flatMap((each) => (each.status === "fulfilled" ? [each.value] : [])),
      };
    },
  };
}

/** Answers the calls that come down the tunnel. */
export function rpcHandler(
  agent: AgentContext,
  parts: {
    reads: NodeReads;
    readers: Readers;
    access: TaskAccess;
    edgeMetrics(): Promise<string>;
    catchUp(versions: RouteVersions, signal: AbortSignal): Promise<unknown>;
  },
): Answer<Exclude<NodeCall, { call: "heartbeats" }>> {
  return async (call, signal) => {
    if (call.call === "tasks" || call.call === "stats") {
      return sending(bytesOf(JSON.stringify(await parts.reads[call.call]())));
    }
    if (call.call === "counters") {
      return sending(bytesOf(JSON.stringify(await countersOf(agent, await parts.edgeMetrics()))));
    }
    if (call.call === "files") return (await import("./files.ts")).serveFiles(agent, call, signal);
    if (call.call === "routes") {
      await parts.catchUp(call.versions, signal);
      return sending(bytesOf(""));
    }
    if (call.call === "portcheck") {
      return sending(bytesOf(JSON.stringify(await checkPort(agent, parts.access, call, signal))));
    }
    if (call.call === "log") return sending(await openLog(agent, parts.readers, call, signal));

    const assignment = agent.assignments.ofTask(call.uid);
    if (assignment?.attempt.state !== "running") {
      throw new ApiError(
        "BadRequest",
        "the task is between attempts, and nothing of it is running",
      );
    }
    const { serveExec, servePortForward } = await import("./sessions.ts");
    if (call.call === "portforward") {
      return (stream) =>
        servePortForward(
          stream,
          call.ports,
          (port) => parts.access.connect(assignment, port, signal),
          signal,
        );
    }
    const execution = await execIn(
      agent,
      assignment,
      { argv: call.command, stdin: call.stdin, tty: call.tty, role: call.container },
      signal,
    );
    return (stream) => serveExec(stream, execution, signal);
  };
}
