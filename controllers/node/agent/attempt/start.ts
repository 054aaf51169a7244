import { containersOf } from "../../../../api/objects/task/accessors.ts";
import type { Assignment, Cause, RunningState } from "../../state/assignment.ts";
import { gatherInputs, loginsOf } from "../launch/inputs.ts";
import { prepareSharedMounts, launchOf, variablesOf } from "../launch/launch.ts";
import { NETWORK_ROLE, StartError } from "../../runtime/runtime.ts";
import {
  needsNetworkContainer,
  runtimeFor,
  containerRefOf,
  type AgentContext,
} from "../context.ts";
import { withinTimeout } from "./timeout.ts";

type SetWaitingReason = (waitingReason: Cause) => void;

/** Everything before a start that leaves no trace in the runtime. Returns the assignment with its inputs. */
export async function prepare(
  agent: AgentContext,
  given: Assignment,
  setWaitingReason: SetWaitingReason,
  signal: AbortSignal,
): Promise<Assignment> {
  const { assignments, clock } = agent;
  const assignment = { ...given, inputs: await gatherInputs(agent, given, signal) };
  const containers = containersOf(assignment.task.spec);
  for (const container of containers) await variablesOf(agent, assignment, container, undefined);

  const logins = await loginsOf(agent, assignment.task, signal);
  const began = clock.now();
  let pulled = false;
  for (const container of containers) {
    if (
      await runtimeFor(agent, assignment).pull(
        container,
        logins,
        (message) => setWaitingReason({ reason: "Pulling", message }),
        signal,
      )
    ) {
      pulled = true;
    }
  }
  assignments.update(assignment.key, ({ pullMs }) => ({
    inputs: assignment.inputs,
    pullMs: pulled ? Math.round(clock.now() - began) : pullMs,
  }));
  return assignment;
}

/** Starts an attempt's containers in order. After a crash it carries on, since no container starts twice. */
export async function startContainers(
  agent: AgentContext,
  assignment: Assignment,
  say: SetWaitingReason,
  signal: AbortSignal,
): Promise<RunningState> {
  const { spec } = assignment.task;
  const runtime = runtimeFor(agent, assignment);

  const [firstInit] = spec.initContainers ?? [];
  // Init containers expect the empty folders that they had the first time.
  if (
    firstInit !== undefined &&
    (await runtime.find(containerRefOf(assignment, firstInit.name))) === undefined
  ) {
    await agent.erase(agent.folders.emptyDir(assignment.key, ""));
  }
  const shared = await withinTimeout(agent, spec, "fetching its artifacts", signal, (bounded) =>
    prepareSharedMounts(agent, assignment, bounded),
  );
  const image = { image: spec.image };
  const network = needsNetworkContainer(spec)
    ? await runtime.start({
        ...(await launchOf(
          agent,
          assignment,
          { role: NETWORK_ROLE, container: image, ip: undefined, shared },
          signal,
        )),
        joinsNetwork: false,
      })
    : undefined;
  const ip = network?.address;

  for (const container of spec.initContainers ?? []) {
    const launch = await launchOf(
      agent,
      assignment,
      { role: container.name, container, ip, shared },
      signal,
    );
    say({ reason: "Initializing", message: `init container ${container.name} is running` });
    await runtime.start(launch);
    const { exitCode, outOfMemory, cause } = await withinTimeout(
      agent,
      spec,
      `init container ${container.name}`,
      signal,
      (bounded) => runtime.wait(launch.ref, bounded),
    );
    if (exitCode === 0) continue;
    if (cause !== undefined) throw new StartError("attempt", cause.reason, cause.message, exitCode);
    throw new StartError(
      "attempt",
      outOfMemory ? "OOMKilled" : "InitFailed",
      `init container ${container.name} exited with code ${exitCode ?? "unknown"}`,
      exitCode,
    );
  }
  for (const container of spec.sidecars ?? []) {
    await runtime.start(
      await launchOf(agent, assignment, { role: container.name, container, ip, shared }, signal),
    );
  }
  const launch = await launchOf(agent, assignment, { container: spec, ip, shared }, signal);
  signal.throwIfAborted();
  return runtime.start(launch);
}
