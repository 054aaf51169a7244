import type { Cause } from "../../../api/objects/reasons.ts";
import { isCurrent, type Task } from "../../../api/objects/task.ts";
import type { Clock } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";

/** Explanations wait this long, since most tasks are bound before anyone would read one. */
const EXPLAIN_AFTER_MS = 100;

/** The tasks whose status may not say why they wait, oldest first. */
export class Unexplained {
  readonly #clock: Clock;
  readonly #tasks = new Map<string, { since: number; hold: Cause | undefined }>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** A hold that is not given is that of the task's class in the queue. */
  note(key: string, hold: Cause | undefined): void {
    this.#tasks.set(key, { since: this.#tasks.get(key)?.since ?? this.#clock.now(), hold });
  }

  drop(key: string): void {
    this.#tasks.delete(key);
  }

  /** Hands each that is due to `explain` while `hasRoom`, and returns how long it is until the next. */
  take(
    hasRoom: () => boolean,
    explain: (key: string, hold: Cause | undefined) => void,
  ): number | undefined {
    for (const [key, { since, hold }] of this.#tasks) {
      if (!hasRoom()) return undefined;
      const waitMs = since + EXPLAIN_AFTER_MS - this.#clock.now();
      if (waitMs > 0) return waitMs;
      this.#tasks.delete(key);
      explain(key, hold);
    }
    return undefined;
  }
}

export function alreadySays(task: Task, { message, details }: Cause): boolean {
  return (
    isCurrent(task) && task.status.message === message && sameJson(task.status.details, details)
  );
}
