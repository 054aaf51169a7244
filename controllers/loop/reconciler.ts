// What every loop is made of: a work queue, a reconciler, leader election and Events.

import type { Informer } from "../../api/client/informer.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { type ApiObject, refInNamespace, keyOf, controllerOf } from "../../api/objects/meta.ts";
import { isApiError } from "../../api/wire/status.ts";
import { type Clock, exponential, systemClock } from "../../system/clock.ts";
import { messageOf } from "../../system/errors.ts";
import { runAll } from "../../system/lifetime.ts";
import { consoleLog, type Logger } from "../../system/log.ts";
import { Wakeup } from "../../system/wakeup.ts";
import { WorkQueue } from "./work-queue.ts";

/** Nothing to do until something changes, or until `againInMs` has passed. */
export type Result = { againInMs: number } | undefined | void;

export interface ReconcilerOptions {
  /**
   * Makes the world match the object with this key, which may no longer exist. If it throws, it is
   * called again after a wait that grows with each failure.
   */
  reconcile(key: string, signal: AbortSignal): Promise<Result>;
  /** How many keys are worked on at once. Defaults to 8. */
  concurrency?: number;
  log?: Logger;
  /** @internal */
  clock?: Clock;
  /** The longest wait after a failure. Defaults to 10 seconds. */
  maxBackoffMs?: number;
}

/** Runs `reconcile` for each key that its informers report a change to. */
export class Reconciler {
  readonly #options: ReconcilerOptions;
  readonly #wakeup = new Wakeup();
  readonly #queue: WorkQueue;
  readonly #informers = new Set<Pick<Informer<ApiObject>, "run" | "until">>();
  readonly #failures = new Map<string, number>();

  constructor(options: ReconcilerOptions) {
    this.#options = options;
    this.#queue = new WorkQueue(options.clock ?? systemClock, () => this.#wakeup.notify());
  }

  /** Runs `informer` along with this, and turns each change into keys: by default the object's own. */
  watch<T extends ApiObject>(
    informer: Informer<T>,
    keysOf: (object: T) => readonly string[] | string | undefined = (object) =>
      keyOf(object.metadata),
  ): this {
    this.#informers.add(informer);
    informer.onChange((after, before) => {
      for (const key of new Set(
        [after, before].flatMap((object) => (object && keysOf(object)) ?? []),
      )) {
        this.#queue.add(key);
      }
    });
    return this;
  }

  enqueue(key: string, afterMs: number = 0): void {
    if (afterMs > 0) this.#queue.addAfter(key, afterMs);
    else this.#queue.add(key);
  }

  /** Starts work once every informer has listed. Settles when `signal` has aborted and work has ended. */
  run(signal: AbortSignal): Promise<void> {
    const informers = Array.from(this.#informers);
    const work = async (stop: AbortSignal): Promise<void> => {
      await Promise.all(informers.map((informer) => informer.until(() => true, stop)));
      await this.#dispatch(stop);
    };
    return runAll(signal, [
      ...informers.map((informer) => (stop: AbortSignal) => informer.run(stop)),
      work,
    ]).finally(() => this.#queue.close());
  }

  async #dispatch(signal: AbortSignal): Promise<void> {
    const { concurrency = 8 } = this.#options;
    let running = 0;
    while (!signal.aborted) {
      const key = running < concurrency ? this.#queue.take() : undefined;
      if (key === undefined) await this.#wakeup.next(signal);
      else {
        running++;
        void this.#pass(key, signal).finally(() => {
          running--;
          this.#queue.done(key);
          this.#wakeup.notify();
        });
      }
    }
    await this.#wakeup.until(() => running === 0);
  }

  async #pass(key: string, signal: AbortSignal): Promise<void> {
    const { log = consoleLog, maxBackoffMs = 10_000 } = this.#options;
    try {
      const outcome = await this.#options.reconcile(key, signal);
      this.#failures.delete(key);
      if (outcome) this.#queue.addAfter(key, Math.max(1, outcome.againInMs));
    } catch (error) {
      if (signal.aborted) return;
      const failures = (this.#failures.get(key) ?? 0) + 1;
      this.#failures.set(key, failures);
      this.#queue.addAfter(key, exponential(failures, 20, maxBackoffMs));
      // Losing a race with another writer is routine, and a lasting failure is said only once.
      const routine = isApiError(
        error,
        "Conflict",
        "AlreadyExists",
        "NotFound",
        "ServiceUnavailable",
      );
      log[failures === (routine ? 8 : 1) ? "warn" : "debug"](
        { key, error: messageOf(error) },
        "could not reconcile, and will try again",
      );
    }
  }
}

/** For `watch`: turns a change to an object into the key of its manager, if that is of `kind`. */
export function managerKey(kind: Kind): (object: ApiObject) => string | undefined {
  return (object) => {
    const manager = controllerOf(object);
    if (manager?.kind !== kind.kind || manager.apiVersion !== kind.apiVersion) return undefined;
    return kind.namespaced ? keyOf(refInNamespace(object, manager.name)) : manager.name;
  };
}
