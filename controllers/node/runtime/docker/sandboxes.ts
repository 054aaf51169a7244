import { controllerOf } from "../../../../api/objects/meta.ts";
import type { Task } from "../../../../api/objects/task.ts";
import { implicationsOf } from "../../../../api/objects/task/implications.ts";
import { Annotation } from "../../../../api/objects/well-known.ts";
import type { Clock } from "../../../../system/clock.ts";

const IDLE_MS = 2000;

/**
 * The Run whose sandbox a task may use: if it comes before or after other steps, and neither needs
 * anything special of its network nor could change it for the next step.
 */
export function sandboxRunOf({ metadata, spec }: Task): string | undefined {
  const run = controllerOf({ metadata });
  const inSequence =
    (spec.dependsOn ??
      metadata.annotations?.[Annotation.leads] ??
      metadata.annotations?.[Annotation.parallelism]) !== undefined;
  const plain = implicationsOf(spec, "ownSandbox").length === 0;
  return run?.kind === "Run" && inSequence && plain ? run.uid : undefined;
}

interface Sandbox {
  id: Promise<string>;
  /** The container that is in it. */
  occupant: string | undefined;
  cancelExpiry(): void;
}

/**
 * Most of a container's start is its network, so successive steps of a Run take turns in one. Two
 * tasks are never in it together, and it is never lent to another Run.
 */
export class Sandboxes {
  readonly #clock: Clock;
  readonly #remove: (id: string) => Promise<void>;
  readonly #byRun = new Map<string, Sandbox>();

  /** `remove` must not reject. */
  constructor(clock: Clock, remove: (id: string) => Promise<void>) {
    this.#clock = clock;
    this.#remove = remove;
  }

  /** The container whose network `occupant` is to join, or undefined if another task is in it. */
  async enter(
    run: string,
    occupant: string,
    create: () => Promise<string>,
  ): Promise<string | undefined> {
    const sandbox = this.#byRun.get(run) ?? {
      id: create(),
      occupant: undefined,
      cancelExpiry: () => {},
    };
    if (sandbox.occupant !== undefined && sandbox.occupant !== occupant) return undefined;
    sandbox.cancelExpiry();
    sandbox.occupant = occupant;
    this.#byRun.set(run, sandbox);
    try {
      return await sandbox.id;
    } catch (error) {
      this.#byRun.delete(run);
      throw error;
    }
  }

  /** The occupant has stopped, or will never start. */
  leave(run: string | undefined, occupant: string): void {
    const sandbox = this.#byRun.get(run ?? "");
    if (run === undefined || sandbox?.occupant !== occupant) return;
    sandbox.occupant = undefined;
    sandbox.cancelExpiry = this.#clock.after(IDLE_MS, () => void this.discard(run));
  }

  /** Removes a Run's sandbox, unless someone other than `occupant` is in it. */
  async discard(run: string, occupant?: string): Promise<void> {
    const sandbox = this.#byRun.get(run);
    if (sandbox === undefined || sandbox.occupant !== occupant) return;
    this.#byRun.delete(run);
    sandbox.cancelExpiry();
    // One that could not be made has been reported to its occupant.
    await sandbox.id.then(this.#remove, () => {});
  }

  has(run: string | undefined): boolean {
    return this.#byRun.has(run ?? "");
  }

  async discardIdle(): Promise<void> {
    await Promise.all(Array.from(this.#byRun.keys(), (run) => this.discard(run)));
  }
}
