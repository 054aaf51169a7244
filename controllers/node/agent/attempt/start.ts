import type { Cause } from "../../../../api/objects/reasons.ts";
import { containersOf } from "../../../../api/objects/task/accessors.ts";
import { type Launch, NETWORK_ROLE, StartError } from "../../runtime/runtime.ts";
import type { Assignment, RunningState } from "../../state/assignment.ts";
import {
  type AgentContext,
  containerRefOf,
  needsNetworkContainer,
  runtimeFor,
} from "../context.ts";
import { gatherInputs, loginsOf } from "../launch/inputs.ts";
import { launchOf, prepareSharedMounts, variablesOf } from "../launch/launch.ts";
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
  setWaitingReason: SetWaitingReason,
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
    await runInitContainer(agent, launch, setWaitingReason, signal);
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

async function runInitContainer(
  agent: AgentContext,
  launch: Launch,
  setWaitingReason: SetWaitingReason,
  signal: AbortSignal,
): Promise<void> {
  const { ref } = launch;
  const runtime = runtimeFor(agent, ref);
  const subject = `init container ${ref.role}`;
  const details = { container: ref.role };
  setWaitingReason({ reason: "Initializing", message: `${subject} is running`, details });
  await runtime.start(launch);
  const { exitCode, outOfMemory, cause } = await withinTimeout(
    agent,
    ref.task.spec,
    subject,
    signal,
    (bounded) => runtime.wait(ref, bounded),
  ).catch((error: unknown) => {
    if (!(error instanceof StartError)) throw error;
    throw new StartError(error.retryClass, error.reason, error.message, { details });
  });
  if (exitCode === 0) return;
  const { reason, message }: Cause = cause ?? {
    reason: outOfMemory ? "OOMKilled" : "InitFailed",
    message: `${subject} exited with code ${exitCode ?? "unknown"}`,
  };
  throw new StartError("attempt", reason, message, { exitCode, details });
}
