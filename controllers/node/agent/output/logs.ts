// What a task leaves: logs, outputs and artifacts, with secrets masked.

import { createReadStream, existsSync } from "node:fs";
import { ApiError } from "../../../../api/wire/status.ts";
import { type Bytes, offsetOfTail, skip } from "../../../../system/bytes.ts";
import { aborted } from "../../../../system/lifetime.ts";
import type { Assignment } from "../../state/assignment.ts";
import { runtimeFor, containerRefOf, type AgentContext } from "../context.ts";
import { masked } from "./masking.ts";

export interface LogRequest {
  uid: string;
  attempt: number;
  container?: string;
  tail?: number;
  follow: boolean;
}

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
export function openLog(
  agent: AgentContext,
  readers: Readers,
  request: LogRequest,
  signal: AbortSignal,
): Bytes {
  const { assignments, folders } = agent;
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
  const fromRuntime = (follow: boolean): Bytes =>
    masked(runtimeFor(agent, assignment).logs(ref, follow, signal), inputs?.masks);
  const whole = (): Bytes => (existsSync(path) ? createReadStream(path) : fromRuntime(false));

  async function* read(): Bytes {
    let offset = request.tail === undefined ? 0 : await offsetOfTail(whole(), request.tail);
    for await (const chunk of skip(
      request.follow && !existsSync(path) ? fromRuntime(true) : whole(),
      offset,
    )) {
      offset += chunk.length;
      yield chunk;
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
    if (existsSync(path)) yield* createReadStream(path, { start: offset });
  }
  return readers.during(key, read());
}
