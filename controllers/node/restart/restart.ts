// The restart controller. Its decisions are the pure functions in policy.ts.

import type { Cause } from "../../../api/objects/reasons.ts";
import { HISTORY_LENGTH } from "../../../api/objects/task/status.ts";
import { millis } from "../../../api/schema/units.ts";
import { type Clock, timestamp } from "../../../system/clock.ts";
import type { Runnable } from "../../../system/lifetime.ts";
import type { Logger } from "../../../system/log.ts";
import type { Result } from "../../loop/reconciler.ts";
import type { AssignmentStore } from "../state/assignment-store.ts";
import type { Assignment, Termination } from "../state/assignment.ts";
import { afterStartFailure, afterTermination } from "./policy.ts";

/** The one authority on when an attempt is given up, whether another follows, and after how long. */
export function restartController(parts: {
  assignments: AssignmentStore;
  clock: Clock;
  log: Logger;
}): Runnable {
  const { assignments, clock } = parts;

  function conclude(assignment: Assignment, termination: Termination): void {
    const {
      key,
      task,
      attempt: { number },
      desiredState,
    } = assignment;
    const { exitCode, reason, message, details, startedAt, finishedAt } = termination;
    const nodeName = task.status.nodeName ?? "";
    const history = [
      ...assignment.history,
      {
        attempt: number,
        nodeName,
        exitCode,
        reason,
        message: message || undefined,
        details,
        startedAt,
        finishedAt,
      },
    ].slice(-HISTORY_LENGTH);
    const next = afterTermination(task.spec, termination, assignment);
    assignments.update(key, () => {
      if (next.kind === "finish" || desiredState !== "run") {
        return { history, outcome: next.kind === "finish" ? next.phase : "Stopped" };
      }
      const notBefore =
        next.afterMs === 0 ? undefined : new Date(clock.date() + next.afterMs).toISOString();
      return {
        history,
        backoffCount: next.backoffCount,
        retriesUsed: assignment.retriesUsed + Number(!termination.succeeded),
        attempt: { number: number + 1, state: "waiting", notBefore },
      };
    });
  }

  async function reconcile(assignment: Assignment): Promise<Result> {
    const {
      key,
      attempt,
      desiredState,
      outcome,
      startFailure,
      task: { spec },
    } = assignment;
    if (outcome !== undefined) return undefined;
    if (attempt.state === "ended") return conclude(assignment, attempt.termination);
    if (attempt.state === "waiting" && desiredState !== "run") {
      const termination: Termination = {
        succeeded: false,
        stopped: true,
        reason: "Stopped",
        message: "it was stopped",
        finishedAt: timestamp(clock),
      };
      return assignments.update(key, () => ({
        outcome: "Stopped",
        attempt: { number: attempt.number - 1, state: "ended", termination },
      }));
    }
    if (startFailure !== undefined && startFailure.next === undefined) {
      const next = afterStartFailure(spec, startFailure, clock.date());
      return assignments.update(key, () => ({ startFailure: { ...startFailure, next } }));
    }
    if (attempt.state !== "running" || attempt.kill !== undefined) return undefined;

    const leftMs =
      spec.timeout === undefined
        ? Infinity
        : Date.parse(attempt.placed.startedAt) + millis(spec.timeout) - clock.date();
    const kill: Cause | undefined =
      attempt.health?.fatalProbeFailure ??
      (leftMs <= 0
        ? { reason: "Timeout", message: `it ran past its timeout of ${spec.timeout}` }
        : undefined);
    if (kill !== undefined) return assignments.amendRunning(key, attempt.number, { kill });
    return leftMs < Infinity ? { againInMs: leftMs } : undefined;
  }

  const loop = assignments.loop(parts, reconcile);
  return (signal) => loop.run(signal);
}
