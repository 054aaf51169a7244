// What a task leaves: logs, outputs and artifacts, with secrets masked.

import { createReadStream, existsSync, statSync } from "node:fs";
import { bytesBeforeTail, compileFilter } from "../../../../api/wire/log-filter.ts";
import type { NodeCall } from "../../../../api/wire/node-calls.ts";
import { ApiError } from "../../../../api/wire/status.ts";
import {
  decodeLog,
  encodeLog,
  skipOutput,
  textOf,
  type TimedLog,
} from "../../../../api/wire/timed-log.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { aborted } from "../../../../system/lifetime.ts";
import type { Assignment } from "../../state/assignment.ts";
import { runtimeFor, containerRefOf, type AgentContext } from "../context.ts";
import { maskedLog } from "./masking.ts";

type LogRequest = Extract<NodeCall, { call: "log" }>;

/** Those who are reading an attempt from its runtime. It is not removed from under them at once. */
export class Readers {
  readonly #counts = new Map<string, number>();

  has(key: string): boolean {
    return this.#counts.has(key);
  }

  async *during(key: string, source: Bytes): Bytes {
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
    try {
      yield* source;
    } finally {
      const left = (this.#counts.get(key) ?? 1) - 1;
      if (left === 0) this.#counts.delete(key);
      else this.#counts.set(key, left);
    }
  }
}

function awaitsCleanup({ attempt, pendingCleanup }: Assignment, number: number): boolean {
  return (
    pendingCleanup.some((each) => each.number === number) ||
    (attempt.number === number && attempt.state !== "ended")
  );
}

/** An attempt's output, masked: from the runtime while it is there, and afterwards from the saved file. */
export async function openLog(
  agent: AgentContext,
  readers: Readers,
  request: LogRequest,
  signal: AbortSignal,
): Promise<Bytes> {
  const { assignments, folders } = agent;
  const apply = await compileFilter(request.filter ?? {});
  const assignment = assignments
    .list()
    .findLast(
      ({ task }) =>
        task.metadata.uid === request.uid && (task.status.attempts ?? 0) < request.attempt,
    );
  const ref = assignment && containerRefOf(assignment, request.container, request.attempt);
  const live = assignment !== undefined && awaitsCleanup(assignment, request.attempt);
  if (
    assignment === undefined ||
    ref === undefined ||
    !(live || existsSync(folders.savedLog(ref)))
  ) {
    throw new ApiError("NotFound", `the log of attempt ${request.attempt} is no longer kept`);
  }
  const { key, inputs } = assignment;
  const path = folders.savedLog(ref);
  const fromRuntime = (follow: boolean): TimedLog =>
    apply(maskedLog(runtimeFor(agent, assignment).logs(ref, follow, signal), inputs?.masks));
  const whole = (): TimedLog => (existsSync(path) ? apply(readSavedLog(path)) : fromRuntime(false));

  async function* read(): TimedLog {
    const wasSaved = existsSync(path);
    let offset = await bytesBeforeTail(whole, request.tail);
    // Once it is saved, the runtime's copy may have been removed half way through that count.
    if (!wasSaved && existsSync(path)) offset = await bytesBeforeTail(whole, request.tail);
    const first = request.follow && !existsSync(path) ? fromRuntime(true) : whole();
    for await (const batch of skipOutput(first, offset)) {
      for (const { data } of batch) offset += data.length;
      yield batch;
    }
    if (!request.follow) return;
    // Docker can end a followed stream before its last lines. The saved file has them.
    if (request.container === undefined) {
      await assignments.runWhile(
        key,
        (each) => awaitsCleanup(each, request.attempt),
        signal,
        aborted,
      );
    }
    if (existsSync(path)) yield* skipOutput(whole(), offset);
  }
  return readers.during(key, request.timed ? encodeLog(read()) : textOf(read()));
}

/** One that the first release saved has no times. */
export function readSavedLog(path: string): TimedLog {
  return decodeLog(createReadStream(path), () => Math.floor(statSync(path).mtimeMs));
}
