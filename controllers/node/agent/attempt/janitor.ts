import { createReadStream, existsSync } from "node:fs";
import { readdir, stat } from "node:fs/promises";
import { Tasks } from "../../../../api/objects/task.ts";
import { HISTORY_LENGTH } from "../../../../api/objects/task/status.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import { tolerating } from "../../../../api/wire/status.ts";
import { messageOf, unlessMissing } from "../../../../system/errors.ts";
import { writeDurably } from "../../../../system/files.ts";
import { removeTree } from "../../../../system/trees.ts";
import type { Assignment } from "../../state/assignment.ts";
import type { Outcome, Reconciler } from "../../../loop/reconciler.ts";
import type { Readers } from "../output/logs.ts";
import { masked } from "../output/masking.ts";
import { NETWORK_ROLE, type Unit } from "../../runtime/runtime.ts";
import { runtimeFor, unitsOf, type Workshop } from "../workshop.ts";

/** More than the turns of the event loop that clearing up takes, since a process task can start in each. */
const AT_ONCE = 128;
const READER_PATIENCE_MS = 30_000;

export interface Standing {
  /** The highest ended attempt that the server has been told of. Infinity if it will be told no more. */
  reportedUpTo(assignment: Assignment): number;
  /** Whether the server needs nothing further from this assignment. */
  isSettled(assignment: Assignment): boolean;
}

/** Clears up after attempts, off the path of the next one: saves logs, removes containers, sends the logs on. */
export class Janitor {
  readonly loop: Reconciler;
  readonly #workshop: Workshop;
  readonly #readers: Readers;
  readonly #standing: Standing;
  /** When each assignment was first found to have nothing left but its readers. */
  readonly #lingering = new Map<string, number>();

  constructor(workshop: Workshop, readers: Readers, standing: Standing) {
    this.#workshop = workshop;
    this.#readers = readers;
    this.#standing = standing;
    this.loop = workshop.ledger.loop(
      workshop,
      (assignment, signal) => this.#step(assignment, signal),
      AT_ONCE,
    );
  }

  /** Removes the folders of assignments that a crash left half forgotten. */
  async sweep(): Promise<void> {
    const { folders, ledger } = this.#workshop;
    for (const key of (await unlessMissing(readdir(folders.tasks))) ?? []) {
      if (ledger.get(key) === undefined) await this.#erase(folders.assignment(key));
    }
  }

  async #step(assignment: Assignment, signal: AbortSignal): Promise<Outcome> {
    const { ledger, folders, clock } = this.#workshop;
    const {
      key,
      unretired: [ended],
      kept,
      unsent,
      wish,
      outcome,
    } = assignment;
    if (ended !== undefined) return this.#retire(assignment, ended, signal);

    const unwanted =
      wish === "release" || wish === "forget" ? kept[0] : kept.at(-HISTORY_LENGTH - 1);
    if (unwanted !== undefined) {
      await this.#remove(assignment, unwanted);
      return ledger.update(key, (current) => ({
        kept: current.kept.filter((number) => number !== unwanted),
      }));
    }
    const [oldest] = unsent;
    const overflows = unsent.length > HISTORY_LENGTH;
    if (
      oldest !== undefined &&
      (overflows ||
        (this.#workshop.connected() && oldest <= this.#standing.reportedUpTo(assignment)))
    ) {
      if (!overflows) await this.#send(assignment, oldest, signal);
      for (const unit of unitsOf(assignment, oldest - (overflows ? 0 : 1)))
        await removeTree(folders.savedLog(unit));
      return ledger.update(key, (current) => ({
        unsent: current.unsent.filter((number) => number !== oldest),
      }));
    }
    if (oldest !== undefined) return { againInMs: 1000 };
    if (outcome === undefined || kept.length > 0 || !this.#standing.isSettled(assignment))
      return undefined;

    this.#lingering.set(key, this.#lingering.get(key) ?? clock.now());
    if (
      this.#readers.has(key) &&
      clock.now() - (this.#lingering.get(key) ?? 0) < READER_PATIENCE_MS
    )
      return { againInMs: 50 };
    this.#lingering.delete(key);
    ledger.set(key, undefined);
    return this.#erase(folders.assignment(key));
  }

  /** The attempt's end and its logs are on disk before its containers go. */
  async #retire(
    assignment: Assignment,
    { number, keep }: Assignment["unretired"][number],
    signal: AbortSignal,
  ): Promise<void> {
    const { ledger, folders } = this.#workshop;
    const runtime = runtimeFor(this.#workshop, assignment);
    ledger.flush();
    const units = unitsOf(assignment, number);
    for (const unit of units.filter(hasLog)) {
      const path = folders.savedLog(unit);
      if (!existsSync(path))
        await writeDurably(
          path,
          masked(runtime.logs(unit, false, signal), assignment.inputs?.masks),
        );
    }
    if (!keep) await this.#remove(assignment, number);
    ledger.update(assignment.key, ({ unretired, kept, unsent }) => ({
      unretired: unretired.filter((each) => each.number !== number),
      kept: keep ? [...kept, number] : kept,
      unsent: [...unsent, number],
    }));
  }

  async #remove(assignment: Assignment, number: number): Promise<void> {
    const units = unitsOf(assignment, number);
    for (const unit of units) await runtimeFor(this.#workshop, assignment).remove(unit);
    if (units[0] !== undefined) await this.#erase(this.#workshop.folders.attempt(units[0]));
  }

  async #send(assignment: Assignment, attempt: number, signal: AbortSignal): Promise<void> {
    const { client, folders } = this.#workshop;
    const { metadata } = assignment.task;
    for (const unit of unitsOf(assignment, attempt).filter(hasLog)) {
      const file = folders.savedLog(unit);
      if ((await unlessMissing(stat(file))) === undefined) continue;
      const query = { uid: metadata.uid, attempt, container: unit.role };
      // Either refusal means that the task, or its memory of this attempt, has gone.
      await tolerating(
        ["NotFound", "Forbidden", "BadRequest"],
        client.request({
          method: "PUT",
          path: pathOf(Tasks, metadata, "log"),
          query,
          upload: () => createReadStream(file),
          signal,
        }),
      );
    }
  }

  /** Files that cannot be removed hold nothing up. They are tried again at the agent's next start. */
  async #erase(folder: string): Promise<void> {
    const { erase, log } = this.#workshop;
    await erase(folder).catch((error: unknown) =>
      log.warn({ folder, error: messageOf(error) }, "could not remove a task's files"),
    );
  }
}

function hasLog({ role }: Unit): boolean {
  return role !== NETWORK_ROLE;
}
