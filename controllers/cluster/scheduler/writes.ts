import { keyOf } from "../../../api/objects/meta.ts";
import { type Task, Tasks } from "../../../api/objects/task.ts";
import type { TaskStatus } from "../../../api/objects/task/status.ts";
import { isApiError } from "../../../api/wire/status.ts";
import { exponential, sleep } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import type { Context } from "../../loop/context.ts";

export const MAX_WRITES = 128;

/**
 * The scheduler's writes in flight. Each stays open until the cache shows a newer version of its
 * task, whoever wrote that. Until then its outcome is unknown, so what it reserves stays reserved.
 */
export class Writes {
  readonly #context: Context;
  readonly #open = new Map<string, { task: Task; status: TaskStatus; next?: TaskStatus }>();

  constructor(context: Context) {
    this.#context = context;
  }

  get size(): number {
    return this.#open.size;
  }

  has(key: string): boolean {
    return this.#open.has(key);
  }

  binds(key: string): boolean {
    return this.#open.get(key)?.status.phase === "Scheduled";
  }

  /** Whether a task that matches is changing phase without being bound, which others may wait on. */
  isWritingAny(matches: (task: Task) => boolean): boolean {
    for (const { task, status, next } of this.#open.values()) {
      const { phase } = next ?? status;
      if (phase !== task.status.phase && phase !== "Scheduled" && matches(task)) return true;
    }
    return false;
  }

  /** Notes the status that a task is due once its open write has settled. */
  expect(key: string, next: TaskStatus): void {
    const write = this.#open.get(key);
    if (write !== undefined) write.next = next;
  }

  /** The cache has a new version of this task, or none. */
  settle(key: string): void {
    this.#open.delete(key);
  }

  /** Repeats the same compare-and-swap until it succeeds or can no longer succeed. Never rejects. */
  async send(task: Task, status: TaskStatus, signal: AbortSignal): Promise<void> {
    const { client, clock, log } = this.#context;
    const key = keyOf(task.metadata);
    const write = { task, status };
    this.#open.set(key, write);
    for (let failures = 1; !signal.aborted && this.#open.get(key) === write; failures++) {
      try {
        await client.updateStatus(Tasks, task, status, { signal });
        return;
      } catch (error) {
        if (isApiError(error, "Conflict", "NotFound") || signal.aborted) return;
        log[failures === 3 ? "warn" : "debug"](
          { task: key, error: messageOf(error) },
          "could not write a task's status, and will try again",
        );
        await sleep(clock, exponential(failures, 50, 2000), signal);
      }
    }
  }
}
