import { runtimeOf } from "../../../../api/objects/task/accessors.ts";
import { argvOf } from "../../../../api/objects/task/probe.ts";
import type { Assignment } from "../../state/assignment.ts";
import type { TaskAccess } from "../../runtime/actions.ts";
import { wasPausedSince } from "../../runtime/job/pause.ts";
import { volumeFoldersOf } from "../launch/backup-jobs.ts";
import { withExpandedArgs } from "../launch/environment.ts";
import { variablesOf } from "../launch/launch.ts";
import { masked } from "../output/masking.ts";
import type { ExecRequest, Execution } from "../../runtime/runtime.ts";
import { runtimeFor, containerRefOf, type AgentContext } from "../context.ts";
import type { Bytes } from "../../../../system/bytes.ts";

const KEPT_CHARACTERS = 200;

export async function execIn(
  agent: AgentContext,
  assignment: Assignment,
  request: Omit<ExecRequest, "env"> & { role?: string },
  signal: AbortSignal,
): Promise<Execution> {
  const { spec } = assignment.task;
  const env =
    runtimeOf(spec) === "process" ? await variablesOf(agent, assignment, spec, undefined) : {};
  return runtimeFor(agent, assignment).exec(
    containerRefOf(assignment, request.role),
    { ...request, env },
    signal,
  );
}

async function expandedIn(
  agent: AgentContext,
  assignment: Assignment,
  args: string[],
): Promise<string[]> {
  const env = await variablesOf(agent, assignment, assignment.task.spec, undefined);
  return withExpandedArgs({ args, expandArgs: true }, env).args ?? [];
}

async function startOf(output: Bytes): Promise<string> {
  let text = "";
  for await (const chunk of output) {
    if (text.length < KEPT_CHARACTERS) text += chunk.subarray(0, KEPT_CHARACTERS).toString();
  }
  return text;
}

export function taskAccessOf(agent: AgentContext): TaskAccess {
  return {
    async connect(assignment, port, signal) {
      if (assignment.attempt.state !== "running") throw new Error("the task is not running");
      return runtimeFor(agent, assignment).connect(
        containerRefOf(assignment),
        assignment.attempt.placed,
        port,
        signal,
      );
    },
    async run(assignment, { command, expand }, signal) {
      const written = argvOf(command);
      const argv = expand ? await expandedIn(agent, assignment, written) : written;
      const execution = await execIn(agent, assignment, { argv, stdin: false, tty: false }, signal);
      const read = (stream: Bytes): Promise<string> =>
        startOf(masked(stream, assignment.inputs?.masks));
      const [exitCode, ...outputs] = await Promise.all([
        execution.exitCode,
        read(execution.stdout),
        read(execution.stderr),
      ]);
      return { exitCode, output: outputs.join("").slice(0, KEPT_CHARACTERS) };
    },
    sockets: async (assignment) =>
      assignment.task.spec.hostNetwork
        ? undefined
        : runtimeFor(agent, assignment).sockets?.(containerRefOf(assignment)),
    confirm: (assignment) => runtimeFor(agent, assignment).check(),
    wasPausedSince: (assignment, time) =>
      Object.values(volumeFoldersOf(agent, assignment)).some((folder) =>
        wasPausedSince(folder, time),
      ),
  };
}
