import { constants } from "node:os";
import type { Cause } from "../../../../api/objects/reasons.ts";
import { describeMasking, type SavedArtifact } from "../../../../api/objects/task/status.ts";
import { type Exit, StartError } from "../../runtime/runtime.ts";
import { SupersededError } from "../../state/assignment-store.ts";
import type { Assignment, RunningState, Termination } from "../../state/assignment.ts";
import { type AgentContext, containerRefOf } from "../context.ts";
import { saveArtifacts } from "../output/artifacts.ts";
import { maskText } from "../output/masking.ts";
import { readOutputs } from "../output/outputs.ts";
import { keepResult } from "../reuse/reuse.ts";
import { withinTimeout } from "./timeout.ts";

export const STOPPED: Cause = { reason: "Stopped", message: "it was stopped" };

/** What an exit means. `cutShort` is why the agent ended it, if it did. */
export function terminationOf(
  { task, inputs }: Assignment,
  placed: RunningState,
  exit: Exit,
  cutShort: Cause | undefined,
): Termination {
  const { exitCode, finishedAt } = exit;
  const base = {
    exitCode,
    finishedAt,
    startedAt: placed.startedAt,
    containerID: placed.containerID,
    succeeded: false,
  };
  if (cutShort !== undefined) return { ...base, ...cutShort, stopped: cutShort === STOPPED };
  if (exitCode === 0) return { ...base, succeeded: true, reason: "Completed", message: "" };
  if (exitCode === undefined) {
    return {
      ...base,
      reason: "Lost",
      message: "it vanished without an exit code: it was removed, or its machine restarted",
    };
  }
  if (exit.cause !== undefined) {
    return {
      ...base,
      reason: exit.cause.reason,
      message: maskText(exit.cause.message, inputs?.masks),
    };
  }
  const limit = task.spec.resources?.limits?.memory;
  if (exit.outOfMemory) {
    return {
      ...base,
      reason: "OOMKilled",
      message: `it was killed for using more than ${limit === undefined ? "the memory that its node had" : `its memory limit of ${limit}`}`,
    };
  }
  return { ...base, reason: "Error", message: `it exited with code ${describeExitCode(exitCode)}` };
}

function describeExitCode(code: number): string {
  if (code === 127) return `${code} (a command was not found)`;
  const signal = Object.entries(constants.signals).find(([, number]) => number === code - 128);
  return signal === undefined ? String(code) : `${code} (${signal[0]})`;
}

/** Adds what the attempt leaves for later steps. It has not succeeded until that is safe. */
export async function withResults(
  agent: AgentContext,
  assignment: Assignment,
  termination: Termination,
  signal: AbortSignal,
): Promise<Termination> {
  const {
    key,
    task: { spec },
    inputs,
  } = assignment;
  if (spec.restartPolicy === "Always" || termination.stopped) return termination;
  try {
    const exchange = agent.folders.exchange(containerRefOf(assignment));
    const withOutputs = { ...termination, ...(await readOutputs(exchange, inputs?.masks)) };
    const { succeeded } = termination;
    const message = succeeded
      ? (describeMasking(withOutputs.maskedOutputs) ?? "")
      : termination.message;
    const save = (wanted: AbortSignal): Promise<SavedArtifact[]> =>
      withinTimeout(agent, spec, "saving its artifacts", wanted, (bounded) =>
        saveArtifacts(agent, assignment, succeeded, bounded),
      );
    const saved = spec.artifacts?.some(({ when }) => succeeded || when === "Always")
      ? await agent.assignments.runWhile(
          key,
          ({ desiredState }) => desiredState === "run",
          signal,
          save,
        )
      : [];
    const result = { ...withOutputs, message, artifacts: saved.length > 0 ? saved : undefined };
    if (succeeded) await keepResult(agent, assignment, result, signal);
    return result;
  } catch (error) {
    if (error instanceof SupersededError) {
      return { ...termination, ...STOPPED, succeeded: false, stopped: true };
    }
    if (!(error instanceof StartError)) throw error;
    const message = maskText(error.message, inputs?.masks);
    return termination.succeeded
      ? { ...termination, succeeded: false, reason: error.reason, message }
      : termination;
  }
}
