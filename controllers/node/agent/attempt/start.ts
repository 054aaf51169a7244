import { containersOf } from "../../../../api/objects/task/reading.ts";
import type { Assignment, Cause, Placed } from "../../state/assignment.ts";
import { gatherInputs, loginsOf } from "../launch/inputs.ts";
import { furnish, launchOf, variablesOf } from "../launch/launch.ts";
import { NETWORK_ROLE, Obstacle } from "../../runtime/runtime.ts";
import { needsNetworkUnit, runtimeFor, unitOf, type Workshop } from "../workshop.ts";
import { withinTimeout } from "./timeout.ts";

type Say = (hold: Cause) => void;

/** Everything before a start that leaves no trace in the runtime. Returns the assignment with its inputs. */
export async function prepare(
  workshop: Workshop,
  given: Assignment,
  say: Say,
  signal: AbortSignal,
): Promise<Assignment> {
  const { ledger, clock } = workshop;
  const assignment = { ...given, inputs: await gatherInputs(workshop, given, signal) };
  const containers = containersOf(assignment.task.spec);
  for (const container of containers) await variablesOf(workshop, assignment, container, undefined);

  const logins = await loginsOf(workshop, assignment.task, signal);
  const began = clock.now();
  let pulled = false;
  for (const container of containers) {
    if (
      await runtimeFor(workshop, assignment).pull(
        container,
        logins,
        (message) => say({ reason: "Pulling", message }),
        signal,
      )
    )
      pulled = true;
  }
  ledger.update(assignment.key, ({ pullMs }) => ({
    inputs: assignment.inputs,
    pullMs: pulled ? Math.round(clock.now() - began) : pullMs,
  }));
  return assignment;
}

/** Starts an attempt's units in order. After a crash it carries on, since no unit starts twice. */
export async function startUnits(
  workshop: Workshop,
  assignment: Assignment,
  say: Say,
  signal: AbortSignal,
): Promise<Placed> {
  const { spec } = assignment.task;
  const runtime = runtimeFor(workshop, assignment);

  const [firstInit] = spec.initContainers ?? [];
  // Init containers expect the empty folders that they had the first time.
  if (
    firstInit !== undefined &&
    (await runtime.find(unitOf(assignment, firstInit.name))) === undefined
  ) {
    await workshop.erase(workshop.folders.emptyDir(assignment.key, ""));
  }
  const shared = await withinTimeout(workshop, spec, "fetching its artifacts", signal, (bounded) =>
    furnish(workshop, assignment, bounded),
  );
  const image = { image: spec.image };
  const network = needsNetworkUnit(spec)
    ? await runtime.start({
        ...(await launchOf(
          workshop,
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
      workshop,
      assignment,
      { role: container.name, container, ip, shared },
      signal,
    );
    say({ reason: "Initializing", message: `init container ${container.name} is running` });
    await runtime.start(launch);
    const { exitCode, outOfMemory, cause } = await withinTimeout(
      workshop,
      spec,
      `init container ${container.name}`,
      signal,
      (bounded) => runtime.wait(launch.unit, bounded),
    );
    if (exitCode === 0) continue;
    if (cause !== undefined) throw new Obstacle("attempt", cause.reason, cause.message, exitCode);
    throw new Obstacle(
      "attempt",
      outOfMemory ? "OOMKilled" : "InitFailed",
      `init container ${container.name} exited with code ${exitCode ?? "unknown"}`,
      exitCode,
    );
  }
  for (const container of spec.sidecars ?? [])
    await runtime.start(
      await launchOf(workshop, assignment, { role: container.name, container, ip, shared }, signal),
    );
  const launch = await launchOf(workshop, assignment, { container: spec, ip, shared }, signal);
  signal.throwIfAborted();
  return runtime.start(launch);
}
