import { awaitRouted } from "../../../../api/client/routed.ts";
import { controllerOf } from "../../../../api/objects/meta.ts";
import type { Cause } from "../../../../api/objects/reasons.ts";
import {
  conditionOfDependency,
  containersOf,
  dependenciesOf,
} from "../../../../api/objects/task/accessors.ts";
import { type Launch, NETWORK_ROLE, StartError } from "../../runtime/runtime.ts";
import type { Assignment, RunningState } from "../../state/assignment.ts";
import {
  type AgentContext,
  containerRefOf,
  needsNetworkContainer,
  runtimeFor,
} from "../context.ts";
import { ensureImages } from "../launch/images.ts";
import { gatherInputs } from "../launch/inputs.ts";
import { launchOf, prepareShared, variablesOf } from "../launch/launch.ts";
import { fetchShippedFiles } from "../launch/shipped-files.ts";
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
  const { spec, metadata } = given.task;
  if (given.inputs === undefined) await agent.admitToNetwork(given.task, signal);
  const gathered = { ...given, inputs: await gatherInputs(agent, given, signal) };
  for (const container of containersOf(spec)) {
    await variablesOf(agent, gathered, container, undefined);
  }

  const began = clock.now();
  const { images, pulled } = await ensureImages(agent, given, setWaitingReason, signal);
  const inputs = { ...gathered.inputs, images };
  assignments.update(given.key, ({ pullMs }) => ({
    inputs,
    pullMs: pulled ? Math.round(clock.now() - began) : pullMs,
  }));
  await fetchShippedFiles(agent, given, signal);

  // What it depends on is ready, but the news may not have reached this node's routes.
  const callsOthers =
    (spec.dnsScope !== undefined && controllerOf(given.task)?.kind === "Run") ||
    dependenciesOf(spec).some((each) => ["Ready", "Started"].includes(conditionOfDependency(each)));
  if (
    callsOthers &&
    spec.preflight === undefined &&
    given.inputs === undefined &&
    agent.connected()
  ) {
    await awaitRouted(agent.client, metadata.namespace, signal);
  }
  return { ...given, inputs };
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
    prepareShared(agent, assignment, bounded),
  );
  await agent.prepareNetwork(assignment, signal);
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
  if (ip !== undefined) agent.assignments.update(assignment.key, () => ({ address: ip }));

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
