// What a node remembers across restarts. Its loops share nothing else, so they work with no server.

import type { Clock } from "../../../system/clock.ts";
import type { Logger } from "../../../system/log.ts";
import { Multimap } from "../../../system/multimap.ts";
import { scoped } from "../../../system/lifetime.ts";
import { type Result, Reconciler } from "../../loop/reconciler.ts";
import type { Assignment, Attempt } from "./assignment.ts";

/** Where an AssignmentStore is saved. */
export interface Persistence {
  load(): Assignment[];
  /** Each key with what it now holds. They are on disk when this returns. */
  save(changes: ReadonlyMap<string, Assignment | undefined>): void;
}

type Handler = (after: Assignment | undefined, before: Assignment | undefined) => void;

/** A node's own record of its work. The node's loops talk through this, as the cluster's do through objects. */
export class AssignmentStore {
  readonly #persistence: Persistence;
  readonly #assignments: Map<string, Assignment>;
  readonly #handlers = new Set<Handler>();
  readonly #watchers = new Multimap<string, () => void>();
  readonly #unsaved = new Map<string, Assignment | undefined>();

  constructor(persistence: Persistence) {
    this.#persistence = persistence;
    this.#assignments = new Map(
      persistence.load().map((assignment) => [assignment.key, assignment]),
    );
  }

  get(key: string): Assignment | undefined {
    return this.#assignments.get(key);
  }

  list(): Assignment[] {
    return Array.from(this.#assignments.values());
  }

  /** The latest binding of a task. */
  ofTask(uid: string): Assignment | undefined {
    return this.list().findLast(({ task }) => task.metadata.uid === uid);
  }

  set(key: string, after: Assignment | undefined): void {
    const before = this.#assignments.get(key);
    if (after === undefined) this.#assignments.delete(key);
    else this.#assignments.set(key, after);
    this.#unsaved.set(key, after);
    for (const handler of this.#handlers) handler(after, before);
    for (const watcher of Array.from(this.#watchers.get(key))) watcher();
  }

  update(key: string, change: (current: Assignment) => Partial<Assignment>): void {
    const current = this.#assignments.get(key);
    if (current !== undefined) this.set(key, { ...current, ...change(current) });
  }

  /** Changes attempt `number`, unless it has stopped running since the caller looked. */
  amendRunning(
    key: string,
    number: number,
    change: Partial<Extract<Attempt, { state: "running" }>>,
  ): void {
    const attempt = this.get(key)?.attempt;
    if (attempt?.state === "running" && attempt.number === number) {
      this.update(key, () => ({ attempt: { ...attempt, ...change } }));
    }
  }

  /** Changes reach the disk only here. Call it before doing anything that relies on them. */
  flush(): void {
    if (this.#unsaved.size === 0) return;
    this.#persistence.save(this.#unsaved);
    this.#unsaved.clear();
  }

  onChange(handler: Handler): void {
    this.#handlers.add(handler);
  }

  /** Runs `work` with a signal that also aborts as soon as `holds` stops being true of the assignment. */
  runWhile<T>(
    key: string,
    holds: (assignment: Assignment) => boolean,
    signal: AbortSignal,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    return scoped(signal, async (scope) => {
      const check = (): void => {
        const assignment = this.get(key);
        if (assignment === undefined || !holds(assignment)) scope.abort(new SupersededError());
      };
      this.#watchers.add(key, check);
      check();
      try {
        return await work(scope.signal);
      } finally {
        this.#watchers.delete(key, check);
      }
    });
  }

  /** A loop over the assignments. Their number is bounded by the node's capacity, so passes are not. */
  loop(
    context: { clock: Clock; log: Logger },
    reconcile: (assignment: Assignment, signal: AbortSignal) => Promise<Result>,
    concurrency: number = Infinity,
  ): Reconciler {
    const reconciler = new Reconciler({
      ...context,
      concurrency,
      maxBackoffMs: 2000,
      reconcile: async (key, signal) => {
        const assignment = this.get(key);
        try {
          return assignment && (await reconcile(assignment, signal));
        } catch (error) {
          // The change that overtook it has already earned another pass.
          if (!(error instanceof SupersededError)) throw error;
          return undefined;
        }
      },
    });
    this.onChange((after) => after && reconciler.enqueue(after.key));
    for (const key of this.#assignments.keys()) reconciler.enqueue(key);
    return reconciler;
  }
}

/** Why work under `runWhile` was aborted. */
export class SupersededError extends Error {}
