import { type Cause, hasReason } from "../../../../api/objects/reasons.ts";
import { graceMsOf } from "../../../../api/objects/task/accessors.ts";
import { bytes } from "../../../../api/schema/units.ts";
import { exponential, sleep } from "../../../../system/clock.ts";
import { type Runnable, scoped, withBackground } from "../../../../system/lifetime.ts";
import { sizeOfTree } from "../../../../system/trees.ts";
import { runProbe, type TaskAccess } from "../../runtime/actions.ts";
import { type Exit, NETWORK_ROLE } from "../../runtime/runtime.ts";
import type { Assignment } from "../../state/assignment.ts";
import { type AgentContext, containerRefOf, containerRefsOf, runtimeFor } from "../context.ts";
import { drain } from "./drain.ts";

const MEASURE_EVERY_MS = 1000;
/** Waits for a running attempt to exit, and meanwhile keeps its sidecars up and its limits kept. */
export function awaitExit(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<Exit> {
  const { spec } = assignment.task;
  const limited =
    spec.resources?.limits !== undefined ||
    (spec.volumes ?? []).some(({ emptyDir }) => emptyDir?.sizeLimit !== undefined);
  const background = [
    ...(spec.sidecars ?? []).map(({ name }) => superviseSidecars(agent, assignment, name)),
    ...(limited ? [enforceLimits(agent, assignment)] : []),
  ];
  return withBackground(background, signal, (stop) =>
    runtimeFor(agent, assignment).wait(containerRefOf(assignment), stop),
  );
}

function superviseSidecars(agent: AgentContext, assignment: Assignment, name: string): Runnable {
  const { clock, log } = agent;
  const runtime = runtimeFor(agent, assignment);
  const ref = containerRefOf(assignment, name);
  return async (signal) => {
    for (let exits = 0; !signal.aborted;) {
      const began = clock.now();
      const { exitCode } = await runtime.wait(ref, signal);
      exits = clock.now() - began > 60_000 ? 1 : exits + 1;
      log.info(
        { task: assignment.task.metadata.name, sidecar: name, exitCode },
        "a sidecar exited, and will be restarted",
      );
      await sleep(clock, exponential(exits, 250, 60_000), signal);
      if (!signal.aborted) await runtime.restart(ref);
    }
  };
}

function enforceLimits(agent: AgentContext, assignment: Assignment): Runnable {
  const { clock, assignments, folders } = agent;
  const {
    key,
    attempt,
    task: { spec },
  } = assignment;
  async function exceededLimit(signal: AbortSignal): Promise<Cause | undefined> {
    for (const { name, emptyDir } of spec.volumes ?? []) {
      if (
        emptyDir?.sizeLimit === undefined ||
        (await sizeOfTree(folders.emptyDir(key, name), signal)) <= bytes(emptyDir.sizeLimit)
      ) {
        continue;
      }
      return {
        reason: "DiskLimitExceeded",
        message: `volume ${name} grew past its sizeLimit of ${emptyDir.sizeLimit}`,
      };
    }
    return runtimeFor(agent, assignment).exceededLimit(containerRefOf(assignment), signal);
  }
  return async (signal) => {
    // Measuring a large folder is slow, so it is given a tenth of the time at most.
    for (let tookMs = 0; !signal.aborted;) {
      await sleep(clock, Math.max(MEASURE_EVERY_MS, 10 * tookMs), signal);
      const began = clock.now();
      const kill = signal.aborted ? undefined : await exceededLimit(signal);
      if (kill !== undefined) return assignments.amendRunning(key, attempt.number, { kill });
      tookMs = clock.now() - began;
    }
  };
}

/** Stops the main container: lets traffic drain, runs the pre-stop hook, signals it, and at last kills it. */
export async function stopMain(
  agent: AgentContext,
  access: TaskAccess,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<void> {
  const { clock, log } = agent;
  const {
    task: { metadata, spec },
    desiredState,
    attempt,
  } = assignment;
  const runtime = runtimeFor(agent, assignment);
  const ref = containerRefOf(assignment);
  const overLimit =
    attempt.state === "running" && hasReason(attempt.kill, "OOMKilled", "DiskLimitExceeded");
  if (overLimit) return runtime.stop(ref, 0, signal);

  const unlessItExits = (wait: (stop: AbortSignal) => Promise<void>): Promise<unknown> =>
    scoped(signal, (scope) => Promise.race([wait(scope.signal), runtime.wait(ref, scope.signal)]));
  if ((desiredState === "stop" || desiredState === "release") && agent.hasServed(metadata.uid)) {
    await unlessItExits((stop) => drain(agent, assignment, stop));
  }

  const deadline = clock.now() + graceMsOf(spec);
  const hook = graceMsOf(spec) > 0 ? spec.lifecycle?.preStop : undefined;
  if (hook?.sleep !== undefined) {
    const ms = Math.min(hook.sleep.seconds * 1000, graceMsOf(spec));
    await unlessItExits((stop) => sleep(clock, ms, stop));
  } else if (hook !== undefined) {
    const result = await runProbe(hook, assignment, {
      access,
      clock,
      timeoutMs: graceMsOf(spec),
      signal,
    });
    if (!result.passed) {
      log.warn({ task: metadata.name, answer: result.answer }, "a pre-stop hook failed");
    }
  }
  await runtime.stop(ref, Math.max(0, deadline - clock.now()), signal);
}

/** Stops whatever else the attempt has, the network last. */
export async function stopAuxContainers(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<void> {
  const runtime = runtimeFor(agent, assignment);
  const [, ...others] = containerRefsOf(assignment, assignment.attempt.number);
  const containers = others.filter(({ role }) => role !== NETWORK_ROLE);
  await Promise.all(
    containers.map((ref) => runtime.stop(ref, graceMsOf(assignment.task.spec), signal)),
  );
  for (const ref of others.filter((each) => !containers.includes(each))) {
    await runtime.stop(ref, 0, signal);
  }
}
