import type { Task } from "../../../api/objects/task.ts";
import { isActive } from "../../../api/objects/task/status.ts";
import { sourceOf, workloadKeyOf } from "../../../api/objects/task/writers.ts";
import { Multimap } from "../../../system/multimap.ts";

/** The tasks that are on a node, by workload and then by the object that they come from. */
export class ActiveTasks {
  readonly #byWorkload = new Map<string, Multimap<string, Task>>();

  /** Returns whether a task has left its node. */
  change(after: Task | undefined, before: Task | undefined): boolean {
    const wasActive = before !== undefined && isActive(before.status.phase);
    const isStillActive = after !== undefined && isActive(after.status.phase);
    if (wasActive) {
      const sources = this.#byWorkload.get(workloadKeyOf(before));
      sources?.delete(sourceOf(before), before);
      if (sources?.size === 0) this.#byWorkload.delete(workloadKeyOf(before));
    }
    if (isStillActive) {
      const sources = this.#byWorkload.get(workloadKeyOf(after)) ?? new Multimap<string, Task>();
      sources.add(sourceOf(after), after);
      this.#byWorkload.set(workloadKeyOf(after), sources);
    }
    return wasActive && !isStillActive;
  }

  *predecessorsOf(task: Task): Iterable<Task> {
    for (const [source, tasks] of this.#byWorkload.get(workloadKeyOf(task))?.entries() ?? []) {
      if (source !== sourceOf(task)) yield* tasks;
    }
  }
}
