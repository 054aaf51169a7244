import { hasReason, wasLost } from "../../objects/reasons.ts";
import type { Task } from "../../objects/task.ts";
import { backoffOf } from "../../objects/task/accessors.ts";
import type { EndedAttempt } from "../../objects/task/status.ts";
import { formatDuration, millis } from "../../schema/units.ts";
import type { Advice, Evidence } from "../explanation.ts";
import { command, counted, type Finding, unhealthy } from "../finding.ts";
import { remediesFor, startAgain } from "./remedies.ts";

type Ended = Pick<EndedAttempt, "reason" | "details">;

function causeOf(ended: Ended, ofPlainExit: string): string {
  if (hasReason(ended, "StartupProbeFailed", "LivenessProbeFailed")) return "ProbeFailed";
  return hasReason(ended, "Error", "Completed") ? ofPlainExit : ended.reason;
}

function evidenceOf(task: Task, ended: EndedAttempt | undefined): Evidence | undefined {
  const container = ended?.details?.container;
  return ended !== undefined && (ended.startedAt ?? container) !== undefined
    ? { task: task.metadata.name, attempt: ended.attempt, container }
    : undefined;
}

/** What to do about an attempt that ended badly: its remedy, or else to read its output. */
function adviceOn(task: Task, ended: Ended, log: Evidence | undefined): Advice[] {
  const remedies = remediesFor(task, ended);
  if (log === undefined || remedies.length > 0) return remedies;
  const isLatest = log.attempt === task.status.attempts && task.status.phase === "Failed";
  const attempt = isLatest ? "" : ` --attempt ${log.attempt}`;
  const container = log.container === undefined ? "" : ` -c ${log.container}`;
  return [command("Read all its output", task, `logs ${log.task}${attempt}${container}`)];
}

export function examineFailed(task: Task): Finding {
  const { reason = "Error", message = reason, details, history, retriesUsed = 0 } = task.status;
  const log = evidenceOf(task, history?.at(-1));
  const tries = retriesUsed > 0 ? ` after ${counted(retriesUsed + 1, "attempt")}` : "";
  const advice = [...adviceOn(task, { reason, details }, log), ...startAgain(task)];
  return {
    ...unhealthy(causeOf({ reason }, "NonZeroExit"), `failed${tries}: ${message}`, ...advice),
    log,
  };
}

export function examineCrashes(task: Task, now: number): Finding | undefined {
  const { history, attempts = 0, startedAt, nextAttemptAt } = task.status;
  const last = history?.at(-1);
  const ageMs = startedAt === undefined ? 0 : now - Date.parse(startedAt);
  if (last === undefined || !isCrashing(task, last, ageMs)) return undefined;

  const untilNext = nextAttemptAt === undefined ? 0 : Date.parse(nextAttemptAt) - now;
  const due = untilNext > 0 ? `in ${formatDuration(untilNext)}` : "due now";
  const next =
    attempts > last.attempt
      ? `Attempt ${attempts} started ${formatDuration(ageMs)} ago.`
      : `The next try is ${due}.`;
  const message = `keeps ${hasReason(last, "Completed") ? "exiting" : "failing"}: ${last.message ?? "it exited with code 0"}`;
  const log = evidenceOf(task, last);
  return {
    ...unhealthy(causeOf(last, "CrashLoop"), message, ...adviceOn(task, last, log)),
    log,
    details: [`That was attempt ${last.attempt}. ${next}`],
  };
}

/** A task that keeps dying is Running now and then, so its past counts until it has run for a while. */
function isCrashing({ spec, status }: Task, last: EndedAttempt, ageMs: number): boolean {
  const { reason, attempts, retriesUsed = 0 } = status;
  if (hasReason(status, "BackOff")) return true;
  if (reason === undefined || hasReason(status, "Starting")) {
    return !wasLost(last) && retriesUsed > 1 && ageMs < millis(backoffOf(spec).resetAfter);
  }
  return reason === last.reason && last.attempt === attempts && !hasReason(last, "Completed");
}
