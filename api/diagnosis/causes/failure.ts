import type { Task } from "../../objects/task.ts";
import type { EndedAttempt } from "../../objects/task/status.ts";
import { formatDuration, millis } from "../../schema/units.ts";
import type { Evidence } from "../explanation.ts";
import { command, counted, type Finding, unhealthy } from "../finding.ts";
import { remediesFor, startAgain } from "./remedies.ts";

function causeOf(reason: string, ofPlainExit: string): string {
  if (reason.endsWith("ProbeFailed")) return "ProbeFailed";
  return reason === "Error" || reason === "Completed" ? ofPlainExit : reason;
}

function evidenceOf(task: Task, ended: EndedAttempt | undefined): Evidence | undefined {
  const container = /^init container (\S+)/.exec(ended?.message ?? "")?.[1];
  return ended !== undefined && (ended.startedAt ?? container) !== undefined
    ? { task: task.metadata.name, attempt: ended.attempt, container }
    : undefined;
}

/** What to do about an attempt that ended badly, and where its output is. */
function aboutEnding(
  task: Task,
  cause: string,
  message: string,
  ended: EndedAttempt | undefined,
): Finding {
  const log = evidenceOf(task, ended);
  const remedies = remediesFor(task, cause, message);
  if (log !== undefined && remedies.length === 0) {
    const attempt =
      log.attempt === task.status.attempts && task.status.phase === "Failed"
        ? ""
        : ` --attempt ${log.attempt}`;
    const container = log.container === undefined ? "" : ` -c ${log.container}`;
    remedies.push(command("Read all its output", task, `logs ${log.task}${attempt}${container}`));
  }
  return { ...unhealthy(cause, message, ...remedies), log };
}

export function examineFailed(task: Task): Finding {
  const { reason = "Error", message = reason, history, retriesUsed = 0 } = task.status;
  const finding = aboutEnding(task, causeOf(reason, "NonZeroExit"), message, history?.at(-1));
  const tries = retriesUsed > 0 ? ` after ${counted(retriesUsed + 1, "attempt")}` : "";
  return {
    ...finding,
    message: `failed${tries}: ${message}`,
    next: [...(finding.next ?? []), ...startAgain(task)],
  };
}

/** A task that keeps dying is Running now and then, so its past counts until it has run for a while. */
export function examineCrashes(task: Task, now: number): Finding | undefined {
  const { reason, history, attempts = 0, retriesUsed = 0, startedAt, nextAttemptAt } = task.status;
  const last = history?.at(-1);
  if (last === undefined) return undefined;
  const ageMs = startedAt === undefined ? 0 : now - Date.parse(startedAt);
  const justEnded = reason === last.reason && last.attempt === attempts && reason !== "Completed";
  const onProbation =
    (reason === undefined || reason === "Starting") &&
    retriesUsed > 1 &&
    ageMs < millis(task.spec.backoff?.resetAfter ?? "1m");
  if (reason !== "BackOff" && !justEnded && !onProbation) return undefined;

  const ending = last.message ?? "it exited with code 0";
  const untilNext = Date.parse(nextAttemptAt ?? "") - now;
  const next =
    attempts > last.attempt
      ? `Attempt ${attempts} started ${formatDuration(ageMs)} ago.`
      : `The next try is ${untilNext > 0 ? `in ${formatDuration(untilNext)}` : "due now"}.`;
  return {
    ...aboutEnding(task, causeOf(last.reason, "CrashLoop"), ending, last),
    message: `keeps ${last.reason === "Completed" ? "exiting" : "failing"}: ${ending}`,
    details: [`That was attempt ${last.attempt}. ${next}`],
  };
}
