import { keyOf } from "../../../../api/objects/meta.ts";
import type { Cause } from "../../../../api/objects/reasons.ts";
import type { Task } from "../../../../api/objects/task.ts";
import { writerConflict } from "../../../../api/objects/task/writers.ts";
import { AssignmentStore } from "../../state/assignment-store.ts";
import { type Assignment, isLive } from "../../state/assignment.ts";

/** Knows which of a node's running attempts a new one has to wait for. This is the last guard of their data. */
export class Predecessors {
  /** The assignments of which something may be running. */
  readonly #live = new Map<string, Assignment>();

  /** `onCleared` is called when something that was waited for may have got out of the way. */
  constructor(assignments: AssignmentStore, onCleared: () => void) {
    for (const assignment of assignments.list().filter(isLive)) {
      this.#live.set(assignment.key, assignment);
    }
    assignments.onChange((after, before) => {
      if (after !== undefined && isLive(after)) this.#live.set(after.key, after);
      else if (before !== undefined) this.#live.delete(before.key);
      const hasEnded = before !== undefined && isLive(before) && !this.#live.has(before.key);
      if (hasEnded || after?.desiredState === "forget") onCleared();
    });
  }

  /** Why an attempt may not start yet, if it may not. */
  holdOf({ key, task, attempt }: Assignment): Cause | undefined {
    // A task that restarts has been running beside the others all along.
    const isNewcomer = attempt.number === (task.status.attempts ?? 0) + 1;
    for (const other of this.#live.values()) {
      if (other.key === key) continue;
      const message =
        writerConflict(task, other.task, isNewcomer && other.desiredState !== "run") ??
        (isInTheWay(task, other)
          ? `waits for task ${other.task.metadata.name} to stop`
          : undefined);
      if (message !== undefined) return { reason: "WaitingForPredecessor", message };
    }
    return undefined;
  }
}

/** The cluster no longer counts what a forgotten task holds, and may have given its room and ports away. */
function isInTheWay(task: Task, { desiredState, attempt, task: other }: Assignment): boolean {
  if (
    desiredState === "forget" &&
    attempt.state === "running" &&
    attempt.waitingReason === undefined
  ) {
    return true;
  }
  return desiredState !== "run" && keyOf(other.metadata) === keyOf(task.metadata);
}
