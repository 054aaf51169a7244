import { existsSync } from "node:fs";
import { readdir, stat } from "node:fs/promises";
import { Tasks } from "../../../../api/objects/task.ts";
import { HISTORY_LENGTH } from "../../../../api/objects/task/status.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import { ignoreErrors, isApiError } from "../../../../api/wire/status.ts";
import { encodeLog, textOf, type TimedLog } from "../../../../api/wire/timed-log.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { messageOf, unlessMissing } from "../../../../system/errors.ts";
import { writeDurably } from "../../../../system/files.ts";
import { removeTree } from "../../../../system/trees.ts";
import type { Assignment } from "../../state/assignment.ts";
import type { Result, Reconciler } from "../../../loop/reconciler.ts";
import { type Readers, readSavedLog } from "../output/logs.ts";
import { maskedLog } from "../output/masking.ts";
import { NETWORK_ROLE, type ContainerRef } from "../../runtime/runtime.ts";
import { runtimeFor, containerRefsOf, type AgentContext } from "../context.ts";

/** More than the turns of the event loop that clearing up takes, since a process task can start in each. */
const AT_ONCE = 128;
const READER_PATIENCE_MS = 30_000;

export interface ReportState {
  /** The highest ended attempt that the server has been told of. Infinity if it will be told no more. */
  reportedUpTo(assignment: Assignment): number;
  /** Whether the server needs nothing further from this assignment. */
  isSettled(assignment: Assignment): boolean;
}

/** Clears up after attempts, off the path of the next one: saves logs, removes containers, sends the logs on. */
export class AttemptCleaner {
  readonly loop: Reconciler;
  readonly #agent: AgentContext;
  readonly #readers: Readers;
  readonly #reported: ReportState;
  /** When each assignment was first found to have nothing left but its readers. */
  readonly #lingering = new Map<string, number>();

  constructor(agent: AgentContext, readers: Readers, reported: ReportState) {
    this.#agent = agent;
    this.#readers = readers;
    this.#reported = reported;
    this.loop = agent.assignments.loop(
      agent,
      (assignment, signal) => this.#step(assignment, signal),
      AT_ONCE,
    );
  }

  /** Removes the folders of assignments that a crash left half forgotten. */
  async sweep(): Promise<void> {
    const { folders, assignments } = this.#agent;
    for (const key of (await unlessMissing(readdir(folders.tasks))) ?? []) {
      if (assignments.get(key) === undefined) await this.#erase(folders.assignment(key));
    }
  }

  async #step(assignment: Assignment, signal: AbortSignal): Promise<Result> {
    const { assignments, folders } = this.#agent;
    const {
      key,
      pendingCleanup: [ended],
      kept,
      pendingLogUpload,
      desiredState,
      outcome,
    } = assignment;
    // The restart controller is about to write too, and one flush then serves both.
    if (assignment.attempt.state === "ended" && outcome === undefined) return undefined;
    if (ended !== undefined) return this.#cleanUp(assignment, ended, signal);

    const unwanted =
      desiredState === "release" || desiredState === "forget"
        ? kept[0]
        : kept.at(-HISTORY_LENGTH - 1);
    if (unwanted !== undefined) {
      await this.#remove(assignment, unwanted);
      return assignments.update(key, (current) => ({
        kept: current.kept.filter((number) => number !== unwanted),
      }));
    }
    const [oldest] = pendingLogUpload;
    const overflows = pendingLogUpload.length > HISTORY_LENGTH;
    if (
      oldest !== undefined &&
      (overflows || (this.#agent.connected() && oldest <= this.#reported.reportedUpTo(assignment)))
    ) {
      if (!overflows) await this.#send(assignment, oldest, signal);
      for (const ref of containerRefsOf(assignment, oldest - (overflows ? 0 : 1))) {
        await removeTree(folders.savedLog(ref));
      }
      return assignments.update(key, (current) => ({
        pendingLogUpload: current.pendingLogUpload.filter((number) => number !== oldest),
      }));
    }
    if (oldest !== undefined) return { againInMs: 1000 };
    if (outcome === undefined || kept.length > 0 || !this.#reported.isSettled(assignment)) {
      return undefined;
    }
    return this.#forget(assignment);
  }

  /** Waits a little for those who still read its logs. */
  async #forget({ key }: Assignment): Promise<Result> {
    const { assignments, folders, clock } = this.#agent;
    this.#lingering.set(key, this.#lingering.get(key) ?? clock.now());
    if (
      this.#readers.has(key) &&
      clock.now() - (this.#lingering.get(key) ?? 0) < READER_PATIENCE_MS
    ) {
      return { againInMs: 50 };
    }
    this.#lingering.delete(key);
    assignments.set(key, undefined);
    return this.#erase(folders.assignment(key));
  }

  /** The attempt's end and its logs are on disk before its containers go. */
  async #cleanUp(
    assignment: Assignment,
    { number, keep }: Assignment["pendingCleanup"][number],
    signal: AbortSignal,
  ): Promise<void> {
    const { assignments, folders } = this.#agent;
    const runtime = runtimeFor(this.#agent, assignment);
    assignments.flush();
    const refs = containerRefsOf(assignment, number);
    for (const ref of refs.filter(hasLog)) {
      const path = folders.savedLog(ref);
      if (!existsSync(path)) {
        await writeDurably(
          path,
          encodeLog(maskedLog(runtime.logs(ref, false, signal), assignment.inputs?.masks)),
        );
      }
    }
    if (!keep) await this.#remove(assignment, number);
    assignments.update(assignment.key, ({ pendingCleanup, kept, pendingLogUpload }) => ({
      pendingCleanup: pendingCleanup.filter((each) => each.number !== number),
      kept: keep ? [...kept, number] : kept,
      pendingLogUpload: [...pendingLogUpload, number],
    }));
  }

  async #remove(assignment: Assignment, number: number): Promise<void> {
    const refs = containerRefsOf(assignment, number);
    for (const ref of refs) await runtimeFor(this.#agent, assignment).remove(ref);
    if (refs[0] !== undefined) await this.#erase(this.#agent.folders.attempt(refs[0]));
  }

  async #send(assignment: Assignment, attempt: number, signal: AbortSignal): Promise<void> {
    const { client, folders } = this.#agent;
    const { metadata } = assignment.task;
    for (const ref of containerRefsOf(assignment, attempt).filter(hasLog)) {
      const file = folders.savedLog(ref);
      if ((await unlessMissing(stat(file))) === undefined) continue;
      const from = await firstTimeOf(readSavedLog(file));
      const put = (subresource: string, upload: () => Bytes): Promise<unknown> =>
        client.request({
          method: "PUT",
          path: pathOf(Tasks, metadata, subresource),
          query: { uid: metadata.uid, attempt, container: ref.role, from },
          upload,
          signal,
        });
      const sent = put("timedlog", () => encodeLog(readSavedLog(file))).catch((error: unknown) =>
        // A server of the first release.
        isApiError(error, "Forbidden")
          ? put("log", () => textOf(readSavedLog(file)))
          : Promise.reject(error),
      );
      // A refusal means that the task, or its memory of this attempt, has gone.
      await ignoreErrors(["NotFound", "Forbidden", "BadRequest"], sent);
    }
  }

  /** Files that cannot be removed hold nothing up. They are tried again at the agent's next start. */
  async #erase(folder: string): Promise<void> {
    const { erase, log } = this.#agent;
    await erase(folder).catch((error: unknown) =>
      log.warn({ folder, error: messageOf(error) }, "could not remove a task's files"),
    );
  }
}

function hasLog({ role }: ContainerRef): boolean {
  return role !== NETWORK_ROLE;
}

async function firstTimeOf(log: TimedLog): Promise<number | undefined> {
  for await (const [first] of log) if (first !== undefined) return first.time;
  return undefined;
}
