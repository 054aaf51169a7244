// The health prober.

import type { Cause } from "../../../api/objects/reasons.ts";
import { type Probe, PROBE_DEFAULTS } from "../../../api/objects/task/probe.ts";
import { type Clock, sleep } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { runAll, type Runnable } from "../../../system/lifetime.ts";
import type { Logger } from "../../../system/log.ts";
import { type ProbeResult, runProbe, RuntimeDown, type TaskAccess } from "../runtime/actions.ts";
import { portFaultOf } from "../runtime/ports.ts";
import type { AssignmentStore } from "../state/assignment-store.ts";
import {
  type Assignment,
  type Health,
  isGated,
  readinessProbeOf,
  portsToOpenOf,
} from "../state/assignment.ts";

/** Until it first passes, readiness is tried this often at least, so a rollout does not wait out a long period. */
const EAGER_MS = 1000;

/** A result, and whether it has now come often enough in a row to count. */
interface ProbeCounts {
  result: ProbeResult;
  counts: boolean;
}

/** Probes each running attempt and records its health. What follows is the restart controller's business. */
export function prober(parts: {
  assignments: AssignmentStore;
  access: TaskAccess;
  clock: Clock;
  log: Logger;
}): Runnable {
  const { assignments, access, clock } = parts;

  async function* results(
    probe: Probe,
    assignment: Assignment,
    startedAt: string,
    eager: () => boolean,
    signal: AbortSignal,
  ): AsyncIterable<ProbeCounts> {
    const {
      initialDelaySeconds,
      periodSeconds,
      timeoutSeconds,
      successThreshold,
      failureThreshold,
    } = { ...PROBE_DEFAULTS, ...probe };
    await sleep(
      clock,
      Math.min(
        initialDelaySeconds * 1000,
        Date.parse(startedAt) + initialDelaySeconds * 1000 - clock.date(),
      ),
      signal,
    );
    let run = { passed: false, length: 0 };
    for (let tries = 0; !signal.aborted; tries++) {
      const [began, beganAt] = [clock.now(), clock.date()];
      try {
        const result = await runProbe(probe, assignment, {
          access,
          clock,
          timeoutMs: timeoutSeconds * 1000,
          asClient: probe === readinessProbeOf(assignment),
          signal,
        });
        if (result.passed || !access.wasPausedSince?.(assignment, beganAt)) {
          run = {
            passed: result.passed,
            length: result.passed === run.passed ? run.length + 1 : 1,
          };
          yield {
            result,
            counts: run.length >= (result.passed ? successThreshold : failureThreshold),
          };
        }
      } catch (error) {
        if (!(error instanceof RuntimeDown)) throw error;
      }
      const periodMs =
        eager() && !run.passed
          ? Math.min(periodSeconds * 1000, EAGER_MS, 100 * 2 ** tries)
          : periodSeconds * 1000;
      await sleep(clock, began + periodMs - clock.now(), signal);
    }
  }

  async function whyClosed(assignment: Assignment, port: number): Promise<Cause> {
    const fault = await portFaultOf(access, assignment, port);
    return fault === undefined
      ? { reason: "NotReady", message: `it has not opened port ${port}, where its route leads` }
      : {
          reason: "NotReady",
          message: `its route is closed: it ${fault}`,
          details: { isWrongPort: true },
        };
  }

  async function watch(
    assignment: Assignment,
    startedAt: string,
    initial: Health,
    signal: AbortSignal,
  ): Promise<void> {
    const {
      key,
      attempt,
      task: { spec },
    } = assignment;
    let health = initial;
    const record = (change: Partial<Health>): void => {
      if (sameJson({ ...health, ...change }, health)) return;
      health = { ...health, ...change };
      assignments.amendRunning(key, attempt.number, { health });
    };
    const read = (
      probe: Probe | undefined,
      stop: AbortSignal,
      eager: () => boolean = () => false,
    ): AsyncIterable<ProbeCounts> | ProbeCounts[] =>
      probe === undefined ? [] : results(probe, assignment, startedAt, eager, stop);

    /** A task that takes no request must not replace one that does. */
    const awaitPorts = async (stop: AbortSignal): Promise<void> => {
      for (const port of portsToOpenOf(assignment)) {
        for await (const { result } of read({ tcpSocket: { port } }, stop, () => true)) {
          if (result.passed) break;
          record({ lastProbeFailure: await whyClosed(assignment, port) });
        }
      }
      stop.throwIfAborted();
    };

    for await (const { result, counts } of read(
      health.started ? undefined : spec.startupProbe,
      signal,
    )) {
      if (result.passed && counts) break;
      if (result.passed) continue;
      const cause: Cause = {
        reason: "StartupProbeFailed",
        message: `the start-up probe failed: ${result.answer}`,
      };
      if (counts) return record({ fatalProbeFailure: cause });
      record({ lastProbeFailure: health.lastProbeFailure ?? { ...cause, reason: "Starting" } });
    }
    signal.throwIfAborted();
    if (!health.started) {
      if (readinessProbeOf(assignment) === undefined) await awaitPorts(signal);
      record({
        started: true,
        ready: readinessProbeOf(assignment) === undefined,
        lastProbeFailure: undefined,
      });
    }

    let everReady = health.ready;
    const readiness: Runnable = async (stop) => {
      for await (const { result, counts } of read(
        readinessProbeOf(assignment),
        stop,
        () => !everReady,
      )) {
        if (!everReady && result.passed && counts) await awaitPorts(stop);
        everReady ||= result.passed && counts;
        if (result.passed) record(counts ? { ready: true, lastProbeFailure: undefined } : {});
        else if (counts || !health.ready) {
          record({
            ready: false,
            lastProbeFailure: latest(health, {
              reason: "NotReady",
              message: `the readiness probe failed: ${result.answer}`,
            }),
          });
        }
      }
    };
    let lastFailureAt = -Infinity;
    /** An answer that differs each time must not mean a write to the cluster each time. */
    function latest({ lastProbeFailure }: Health, next: Cause): Cause {
      if (
        lastProbeFailure !== undefined &&
        (lastProbeFailure.message === next.message || clock.now() - lastFailureAt < 2000)
      ) {
        return lastProbeFailure;
      }
      lastFailureAt = clock.now();
      return next;
    }
    const liveness: Runnable = async (stop) => {
      for await (const { result, counts } of read(spec.livenessProbe, stop)) {
        if (!result.passed && counts) {
          return record({
            fatalProbeFailure: {
              reason: "LivenessProbeFailed",
              message: `the liveness probe failed: ${result.answer}`,
            },
          });
        }
      }
    };
    return runAll(signal, [readiness, liveness]);
  }

  const loop = assignments.loop(parts, async (assignment, signal) => {
    const {
      key,
      attempt,
      task: { spec },
    } = assignment;
    const watchable = (each: Assignment): boolean =>
      each.desiredState === "run" &&
      each.attempt.number === attempt.number &&
      each.attempt.state === "running" &&
      each.attempt.kill === undefined &&
      each.attempt.health?.fatalProbeFailure === undefined;
    if (
      attempt.state !== "running" ||
      !watchable(assignment) ||
      !(isGated(assignment) || spec.livenessProbe)
    ) {
      return;
    }
    await assignments.runWhile(key, watchable, signal, (bounded) =>
      watch(
        assignment,
        attempt.placed.startedAt,
        attempt.health ?? { started: false, ready: false },
        bounded,
      ),
    );
  });
  return (signal) => loop.run(signal);
}
