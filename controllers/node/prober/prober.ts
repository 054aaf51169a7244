import type { Probe } from "../../../api/objects/task/probe.ts";
import { type Clock, sleep } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { type Service, together } from "../../../system/lifetime.ts";
import type { Logger } from "../../../system/log.ts";
import { perform, type Reach, type Result, RuntimeDown } from "../runtime/actions.ts";
import type { Assignment, Health } from "../state/assignment.ts";
import type { Ledger } from "../state/ledger.ts";

/** Until it first passes, readiness is tried this often at least, so a rollout does not wait out a long period. */
const EAGER_MS = 1000;

/** A result, and whether it has now come often enough in a row to count. */
interface Reading {
  result: Result;
  counts: boolean;
}

/** Probes each running attempt and records its health. What follows is the restart controller's business. */
export function prober(parts: {
  ledger: Ledger;
  reach: Reach;
  clock: Clock;
  log: Logger;
}): Service {
  const { ledger, reach, clock } = parts;

  async function* readings(
    probe: Probe,
    assignment: Assignment,
    startedAt: string,
    eager: () => boolean,
    signal: AbortSignal,
  ): AsyncIterable<Reading> {
    const {
      initialDelaySeconds = 0,
      periodSeconds = 10,
      timeoutSeconds = 1,
      successThreshold = 1,
      failureThreshold = 3,
    } = probe;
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
      const began = clock.now();
      try {
        const result = await perform(probe, assignment, {
          reach,
          clock,
          timeoutMs: timeoutSeconds * 1000,
          asClient: probe === assignment.task.spec.readinessProbe,
          signal,
        });
        run = { passed: result.passed, length: result.passed === run.passed ? run.length + 1 : 1 };
        yield {
          result,
          counts: run.length >= (result.passed ? successThreshold : failureThreshold),
        };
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
      ledger.amendRunning(key, attempt.number, { health });
    };
    const read = (
      probe: Probe | undefined,
      stop: AbortSignal,
      eager: () => boolean = () => false,
    ): AsyncIterable<Reading> | Reading[] =>
      probe === undefined ? [] : readings(probe, assignment, startedAt, eager, stop);

    for await (const { result, counts } of read(
      health.started ? undefined : spec.startupProbe,
      signal,
    )) {
      if (result.passed && counts) break;
      if (result.passed) continue;
      const cause = {
        reason: "StartupProbeFailed",
        message: `the start-up probe failed: ${result.answer}`,
      };
      if (counts) return record({ verdict: cause });
      record({ complaint: health.complaint ?? { ...cause, reason: "Starting" } });
    }
    signal.throwIfAborted();
    if (!health.started)
      record({ started: true, ready: spec.readinessProbe === undefined, complaint: undefined });

    let everReady = health.ready;
    const readiness: Service = async (stop) => {
      for await (const { result, counts } of read(spec.readinessProbe, stop, () => !everReady)) {
        everReady ||= result.passed && counts;
        if (result.passed) record(counts ? { ready: true, complaint: undefined } : {});
        else if (counts || !health.ready)
          record({
            ready: false,
            complaint: latest(health, {
              reason: "NotReady",
              message: `the readiness probe failed: ${result.answer}`,
            }),
          });
      }
    };
    let complainedAt = -Infinity;
    /** An answer that differs each time must not mean a write to the cluster each time. */
    function latest(
      { complaint }: Health,
      next: NonNullable<Health["complaint"]>,
    ): Health["complaint"] {
      if (
        complaint !== undefined &&
        (complaint.message === next.message || clock.now() - complainedAt < 2000)
      )
        return complaint;
      complainedAt = clock.now();
      return next;
    }
    const liveness: Service = async (stop) => {
      for await (const { result, counts } of read(spec.livenessProbe, stop)) {
        if (!result.passed && counts)
          return record({
            verdict: {
              reason: "LivenessProbeFailed",
              message: `the liveness probe failed: ${result.answer}`,
            },
          });
      }
    };
    return together(signal, [readiness, liveness]);
  }

  const loop = ledger.loop(parts, async (assignment, signal) => {
    const {
      key,
      attempt,
      task: { spec },
    } = assignment;
    const watchable = (each: Assignment): boolean =>
      each.wish === "run" &&
      each.attempt.number === attempt.number &&
      each.attempt.state === "running" &&
      each.attempt.kill === undefined &&
      each.attempt.health?.verdict === undefined;
    if (
      attempt.state !== "running" ||
      !watchable(assignment) ||
      !(spec.startupProbe ?? spec.readinessProbe ?? spec.livenessProbe)
    )
      return;
    await ledger.whilst(key, watchable, signal, (bounded) =>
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
