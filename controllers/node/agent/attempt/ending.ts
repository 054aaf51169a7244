import { constants } from "node:os";
import { describeMasking } from "../../../../api/objects/task/status.ts";
import type { Assignment, Cause, Ending, Placed } from "../../state/assignment.ts";
import { Overtaken } from "../../state/ledger.ts";
import { saveArtifacts } from "../output/artifacts.ts";
import { maskText } from "../output/masking.ts";
import { readOutputs } from "../output/outputs.ts";
import { type Exit, Obstacle } from "../../runtime/runtime.ts";
import { unitOf, type Workshop } from "../workshop.ts";
import { withinTimeout } from "./timeout.ts";

export const STOPPED: Cause = { reason: "Stopped", message: "it was stopped" };

/** What an exit means. `cutShort` is why the agent ended it, if it did. */
export function endingOf(
  { task }: Assignment,
  placed: Placed,
  exit: Exit,
  cutShort: Cause | undefined,
): Ending {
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
  if (exitCode === undefined)
    return {
      ...base,
      reason: "Lost",
      message: "it vanished without an exit code: it was removed, or its machine restarted",
    };
  if (exit.cause !== undefined)
    return { ...base, reason: exit.cause.reason, message: exit.cause.message };
  const limit = task.spec.resources?.limits?.memory;
  if (exit.outOfMemory)
    return {
      ...base,
      reason: "OOMKilled",
      message: `it was killed for using more than ${limit === undefined ? "the memory that its node had" : `its memory limit of ${limit}`}`,
    };
  const signal = Object.entries(constants.signals).find(
    ([, number]) => number === exitCode - 128,
  )?.[0];
  const hint =
    exitCode === 127 ? " (a command was not found)" : signal === undefined ? "" : ` (${signal})`;
  return { ...base, reason: "Error", message: `it exited with code ${exitCode}${hint}` };
}

/** Adds what the attempt leaves for later steps. It has not succeeded until that is safe. */
export async function withResults(
  workshop: Workshop,
  assignment: Assignment,
  ending: Ending,
  signal: AbortSignal,
): Promise<Ending> {
  const {
    key,
    task: { spec },
    inputs,
  } = assignment;
  if (spec.restartPolicy === "Always" || ending.stopped) return ending;
  try {
    const exchange = workshop.folders.exchange(unitOf(assignment));
    const withOutputs = { ...ending, ...(await readOutputs(exchange, inputs?.masks)) };
    if (!ending.succeeded) return withOutputs;
    const completed = { ...withOutputs, message: describeMasking(withOutputs.maskedOutputs) ?? "" };
    if (!spec.artifacts?.length) return completed;
    const artifacts = await workshop.ledger.whilst(
      key,
      ({ wish }) => wish === "run",
      signal,
      (wanted) =>
        withinTimeout(workshop, spec, "saving its artifacts", wanted, (bounded) =>
          saveArtifacts(workshop, assignment, bounded),
        ),
    );
    return { ...completed, artifacts };
  } catch (error) {
    if (error instanceof Overtaken)
      return { ...ending, ...STOPPED, succeeded: false, stopped: true };
    if (!(error instanceof Obstacle)) throw error;
    const message = maskText(error.message, inputs?.masks);
    return ending.succeeded
      ? { ...ending, succeeded: false, reason: error.reason, message }
      : ending;
  }
}
