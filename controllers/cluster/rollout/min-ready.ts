import { hasHealthCheck, isReady, type Task } from "../../../api/objects/task.ts";

/**
 * A task without a health check is ready the moment it starts, even if it is about to crash.
 * So in a rollout it counts as available only once it has stayed up. Until then it is unproved.
 */
export class MinReadyTracker {
  /** By workload, then by attempt: when we first saw it ready. */
  readonly #since = new Map<string, Map<string, number>>();

  /** Those among a workload's unproved tasks that have to stay up for longer. */
  review(workload: string, unproved: readonly Task[], minUptimeMs: number, now: number): Set<Task> {
    const before = this.#since.get(workload);
    const since = new Map<string, number>();
    const held = new Set<Task>();
    for (const task of unproved) {
      if (!isReady(task) || hasHealthCheck(task)) continue;
      const attempt = `${task.metadata.uid} ${task.status.binding} ${task.status.attempts}`;
      const at = before?.get(attempt) ?? now;
      since.set(attempt, at);
      if (now - at < minUptimeMs) held.add(task);
    }
    if (since.size > 0) this.#since.set(workload, since);
    else this.forget(workload);
    return held;
  }

  forget(workload: string): void {
    this.#since.delete(workload);
  }
}
