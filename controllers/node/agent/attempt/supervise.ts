import { graceMsOf } from "../../../../api/objects/task/reading.ts";
import { bytes } from "../../../../api/schema/units.ts";
import { exponential, sleep } from "../../../../system/clock.ts";
import { scoped, type Service, supported } from "../../../../system/lifetime.ts";
import { sizeOfTree } from "../../../../system/trees.ts";
import { perform, type Reach } from "../../runtime/actions.ts";
import type { Assignment, Cause } from "../../state/assignment.ts";
import { type Exit, NETWORK_ROLE } from "../../runtime/runtime.ts";
import { runtimeFor, unitOf, unitsOf, type Workshop } from "../workshop.ts";

const MEASURE_EVERY_MS = 1000;
const DEFAULT_DRAIN_SECONDS = 2;

/** Waits for a running attempt to exit, and meanwhile keeps its sidecars up and its limits kept. */
export function awaitExit(
  workshop: Workshop,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<Exit> {
  const { spec } = assignment.task;
  const limited =
    spec.resources?.limits !== undefined ||
    (spec.volumes ?? []).some(({ emptyDir }) => emptyDir?.sizeLimit !== undefined);
  const carers = [
    ...(spec.sidecars ?? []).map(({ name }) => sidecarKeeper(workshop, assignment, name)),
    ...(limited ? [limitKeeper(workshop, assignment)] : []),
  ];
  return supported(carers, signal, (stop) =>
    runtimeFor(workshop, assignment).wait(unitOf(assignment), stop),
  );
}

function sidecarKeeper(workshop: Workshop, assignment: Assignment, name: string): Service {
  const { clock, log } = workshop;
  const runtime = runtimeFor(workshop, assignment);
  const unit = unitOf(assignment, name);
  return async (signal) => {
    for (let exits = 0; !signal.aborted;) {
      const began = clock.now();
      const { exitCode } = await runtime.wait(unit, signal);
      exits = clock.now() - began > 60_000 ? 1 : exits + 1;
      log.info(
        { task: assignment.task.metadata.name, sidecar: name, exitCode },
        "a sidecar exited, and will be restarted",
      );
      await sleep(clock, exponential(exits, 250, 60_000), signal);
      if (!signal.aborted) await runtime.revive(unit);
    }
  };
}

function limitKeeper(workshop: Workshop, assignment: Assignment): Service {
  const { clock, ledger, folders } = workshop;
  const {
    key,
    attempt,
    task: { spec },
  } = assignment;
  async function excess(signal: AbortSignal): Promise<Cause | undefined> {
    for (const { name, emptyDir } of spec.volumes ?? []) {
      if (
        emptyDir?.sizeLimit === undefined ||
        (await sizeOfTree(folders.emptyDir(key, name), signal)) <= bytes(emptyDir.sizeLimit)
      )
        continue;
      return {
        reason: "DiskLimitExceeded",
        message: `volume ${name} grew past its sizeLimit of ${emptyDir.sizeLimit}`,
      };
    }
    return runtimeFor(workshop, assignment).excess(unitOf(assignment), signal);
  }
  return async (signal) => {
    // Measuring a large folder is slow, so it is given a tenth of the time at most.
    for (let tookMs = 0; !signal.aborted;) {
      await sleep(clock, Math.max(MEASURE_EVERY_MS, 10 * tookMs), signal);
      const began = clock.now();
      const kill = signal.aborted ? undefined : await excess(signal);
      if (kill !== undefined) return ledger.amendRunning(key, attempt.number, { kill });
      tookMs = clock.now() - began;
    }
  };
}

/** Stops the main unit: lets traffic drain, runs the pre-stop hook, signals it, and at last kills it. */
export async function stopMain(
  workshop: Workshop,
  reach: Reach,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<void> {
  const { clock, log } = workshop;
  const {
    task: { metadata, spec },
    wish,
    attempt,
  } = assignment;
  const runtime = runtimeFor(workshop, assignment);
  const unit = unitOf(assignment);
  const overLimit =
    attempt.state === "running" &&
    ["OOMKilled", "DiskLimitExceeded"].includes(attempt.kill?.reason ?? "");
  if (overLimit) return runtime.stop(unit, 0, signal);

  const pause = (ms: number): Promise<unknown> =>
    scoped(signal, (scope) =>
      Promise.race([sleep(clock, ms, scope.signal), runtime.wait(unit, scope.signal)]),
    );
  if ((wish === "stop" || wish === "release") && workshop.hasServed(metadata.uid))
    await pause((spec.drainSeconds ?? DEFAULT_DRAIN_SECONDS) * 1000);

  const deadline = clock.now() + graceMsOf(spec);
  const hook = graceMsOf(spec) > 0 ? spec.lifecycle?.preStop : undefined;
  if (hook?.sleep !== undefined) await pause(Math.min(hook.sleep.seconds * 1000, graceMsOf(spec)));
  else if (hook !== undefined) {
    const result = await perform(hook, assignment, {
      reach,
      clock,
      timeoutMs: graceMsOf(spec),
      signal,
    });
    if (!result.passed)
      log.warn({ task: metadata.name, answer: result.answer }, "a pre-stop hook failed");
  }
  await runtime.stop(unit, Math.max(0, deadline - clock.now()), signal);
}

/** Stops whatever else the attempt has, the network last. */
export async function stopCompanions(
  workshop: Workshop,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<void> {
  const runtime = runtimeFor(workshop, assignment);
  const [, ...others] = unitsOf(assignment, assignment.attempt.number);
  const containers = others.filter(({ role }) => role !== NETWORK_ROLE);
  await Promise.all(
    containers.map((unit) => runtime.stop(unit, graceMsOf(assignment.task.spec), signal)),
  );
  for (const unit of others.filter((each) => !containers.includes(each)))
    await runtime.stop(unit, 0, signal);
}
