import { keyOf } from "../../../api/objects/meta.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { isDownloading, phaseOf, type Task } from "../../../api/objects/task.ts";
import { DEFAULT_PROGRESS_DEADLINE, type Revision } from "../../../api/objects/template.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { millis } from "../../../api/schema/units.ts";
import { isComplete, type Survey } from "./status.ts";
import type { Workload } from "./workload.ts";

interface Progress {
  rollout: string;
  ready: number;
  /** The names of the new tasks whose preparation has ended, well or not. */
  prepared: Set<string>;
  at: number;
}

/** How long each rollout has left to make progress. A new leader starts afresh. */
export class Deadlines {
  /** By key: the best that the current rollout has done, and when. */
  readonly #progress = new Map<string, Progress>();

  forget(key: string): void {
    this.#progress.delete(key);
  }

  /** A download that is going counts as progress, and so does the end of a task's preparation. */
  timeLeft({ metadata, spec }: Workload, target: Revision, survey: Survey, now: number): number {
    if (isComplete(survey)) {
      this.forget(keyOf(metadata));
      return Infinity;
    }
    const tasks = [...survey.ofTarget, ...survey.preflights];
    const rollout = `${metadata.uid} ${target.number} ${metadata.generation}`;
    const known = this.#progress.get(keyOf(metadata));
    const progress =
      known?.rollout === rollout
        ? known
        : { rollout, ready: 0, prepared: new Set<string>(), at: now };
    this.#progress.set(keyOf(metadata), progress);

    const ready = survey.plan.updatedReady;
    const newlyPrepared = tasks
      .filter((task) => phaseOf(task) !== "Pending" && !isBeingPrepared(task))
      .map((task) => task.metadata.name)
      .filter((name) => !progress.prepared.has(name));
    if (ready > progress.ready || newlyPrepared.length > 0 || tasks.some(isPullGoing)) {
      progress.at = now;
    }
    progress.ready = Math.max(progress.ready, ready);
    for (const name of newlyPrepared) progress.prepared.add(name);

    const deadlineMs = millis(spec.progressDeadline ?? DEFAULT_PROGRESS_DEADLINE);
    // A Release's deadline is sized for a health check, and not for moving a large image.
    const isPatient =
      metadata.annotations?.[Annotation.release] !== undefined && tasks.some(isBeingPrepared);
    const leastMs = isPatient ? millis(DEFAULT_PROGRESS_DEADLINE) : 0;
    return progress.at + Math.max(deadlineMs, leastMs) - now;
  }
}

function isPullGoing(task: Task): boolean {
  return hasReason(task.status, "Pulling") && isDownloading(task);
}

/** Its node is getting its image or making its container, and nothing has gone wrong. */
function isBeingPrepared(task: Task): boolean {
  const { status } = task;
  return (
    phaseOf(task) === "Scheduled" &&
    status.history === undefined &&
    (status.reason === undefined || hasReason(status, "Pulling"))
  );
}
