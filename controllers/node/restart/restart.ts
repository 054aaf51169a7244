import { HISTORY_LENGTH } from "../../../api/objects/task/status.ts";
import { millis } from "../../../api/schema/units.ts";
import { type Clock, timestamp } from "../../../system/clock.ts";
import type { Service } from "../../../system/lifetime.ts";
import type { Logger } from "../../../system/log.ts";
import type { Assignment, Ending } from "../state/assignment.ts";
import type { Ledger } from "../state/ledger.ts";
import type { Outcome } from "../../loop/reconciler.ts";
import { afterEnding } from "./policy.ts";

/** The one authority on when an attempt is given up, and whether another follows. */
export function restartController(parts: { ledger: Ledger; clock: Clock; log: Logger }): Service {
  const { ledger, clock } = parts;

  function conclude(assignment: Assignment, ending: Ending): void {
    const {
      key,
      task,
      attempt: { number },
      wish,
    } = assignment;
    const { exitCode, reason, message, startedAt, finishedAt } = ending;
    const nodeName = task.status.nodeName ?? "";
    const history = [
      ...assignment.history,
      {
        attempt: number,
        nodeName,
        exitCode,
        reason,
        message: message || undefined,
        startedAt,
        finishedAt,
      },
    ].slice(-HISTORY_LENGTH);
    const next = afterEnding(task.spec, ending, assignment);
    ledger.update(key, () => {
      if (next.kind === "finish" || wish !== "run")
        return { history, outcome: next.kind === "finish" ? next.phase : "Stopped" };
      const notBefore =
        next.afterMs === 0 ? undefined : new Date(clock.date() + next.afterMs).toISOString();
      return {
        history,
        streak: next.streak,
        retriesUsed: assignment.retriesUsed + Number(!ending.succeeded),
        attempt: { number: number + 1, state: "waiting", notBefore },
      };
    });
  }

  async function reconcile(assignment: Assignment): Promise<Outcome> {
    const {
      key,
      attempt,
      wish,
      outcome,
      task: { spec },
    } = assignment;
    if (outcome !== undefined) return undefined;
    if (attempt.state === "ended") return conclude(assignment, attempt.ending);
    if (attempt.state === "waiting" && wish !== "run") {
      const ending = {
        succeeded: false,
        stopped: true,
        reason: "Stopped",
        message: "it was stopped",
        finishedAt: timestamp(clock),
      };
      return ledger.update(key, () => ({
        outcome: "Stopped",
        attempt: { number: attempt.number - 1, state: "ended", ending },
      }));
    }
    if (attempt.state !== "running" || attempt.kill !== undefined) return undefined;

    const leftMs =
      spec.timeout === undefined
        ? Infinity
        : Date.parse(attempt.placed.startedAt) + millis(spec.timeout) - clock.date();
    const kill =
      attempt.health?.verdict ??
      (leftMs <= 0
        ? { reason: "Timeout", message: `it ran past its timeout of ${spec.timeout}` }
        : undefined);
    if (kill !== undefined) return ledger.amendRunning(key, attempt.number, { kill });
    return leftMs < Infinity ? { againInMs: leftMs } : undefined;
  }

  const loop = ledger.loop(parts, reconcile);
  return (signal) => loop.run(signal);
}
