import pLimit from "p-limit";
import type { Client } from "../../api/client/client.ts";
import { displayNameOf, hasFinished, type Task } from "../../api/objects/task.ts";
import { isApiError } from "../../api/wire/status.ts";
import { type Bytes, lines } from "../../system/bytes.ts";
import { messageOf } from "../../system/errors.ts";
import { once } from "node:events";
import { oneLine, paint, printRaw, warn } from "../output/terminal.ts";
import { followLog, type LogQuery } from "../../api/client/logs.ts";

const COLOURS = ["cyan", "magenta", "blue", "yellow", "green"] as const;
const LONGEST_LINE = 2 ** 16;

export function prefixOf(name: string, index: number, stream: NodeJS.WriteStream): string {
  return paint(stream, COLOURS[index % COLOURS.length] ?? "cyan", `[${oneLine(name)}]`);
}

/** Prints a task's output as `[name] line`, leaving out the first `skipped` lines. */
export async function printPrefixed(
  task: Task,
  index: number,
  output: Bytes,
  { stream = process.stdout, skipped = 0 }: { stream?: NodeJS.WriteStream; skipped?: number } = {},
): Promise<void> {
  const prefix = prefixOf(displayNameOf(task), index, stream);
  let count = 0;
  for await (const line of lines(output, LONGEST_LINE)) {
    if (++count <= skipped) continue;
    if (stream === process.stdout) printRaw(`${prefix} ${line}`);
    else stream.write(`${prefix} ${line}\n`);
    if (stream.writableNeedDrain) await once(stream, "drain");
  }
}

/** By `TASK ATTEMPT`, how many lines have been printed. */
export type Printed = Map<string, number>;

interface TaskStream {
  index: number;
  /** The last attempt that is printed or being printed. */
  attempt: number;
  done: Promise<void>;
  finished: boolean;
}

/** Interleaves the output of many tasks as it comes, attempt after attempt. */
export class LogMerger {
  /** What was printed before this began. */
  printed: Printed = new Map();
  readonly #client: Client;
  readonly #query: LogQuery;
  readonly #signal: AbortSignal;
  readonly #output: NodeJS.WriteStream;
  readonly #streams = new Map<string, TaskStream>();
  readonly #backlog = pLimit(16);
  /** The output of tasks that have finished, which what starts after them must not overtake. */
  #settled: Promise<unknown> = Promise.resolve();

  constructor(
    client: Client,
    query: LogQuery,
    signal: AbortSignal,
    output: NodeJS.WriteStream = process.stdout,
  ) {
    this.#output = output;
    this.#client = client;
    this.#query = query;
    this.#signal = signal;
  }

  /** Call it with each version of a task. Attempts up to `after` are left out. */
  observe(task: Task, after: number): void {
    const stream = this.#streams.get(task.metadata.uid) ?? {
      index: this.#streams.size,
      attempt: after,
      done: Promise.resolve(),
      finished: false,
    };
    this.#streams.set(task.metadata.uid, stream);
    const earlier = this.#settled;
    while (stream.attempt < (task.status.attempts ?? 0)) {
      const attempt = ++stream.attempt;
      const print = (): Promise<void> => this.#print(task, stream.index, attempt);
      stream.done = Promise.all([stream.done, earlier]).then(() =>
        hasFinished(task) ? this.#backlog(print) : print(),
      );
    }
    if (hasFinished(task) && !stream.finished) {
      this.#settled = Promise.all([earlier, stream.done]).then(() => undefined);
    }
    stream.finished = hasFinished(task);
  }

  /** Resolves once all that finished tasks wrote has been printed. */
  async flushed(): Promise<void> {
    await this.#settled;
  }

  async #print(task: Task, index: number, attempt: number): Promise<void> {
    try {
      await printPrefixed(
        task,
        index,
        followLog(this.#client, task.metadata, { ...this.#query, attempt }, this.#signal),
        { stream: this.#output, skipped: this.printed.get(`${task.metadata.name} ${attempt}`) },
      );
    } catch (error) {
      if (!this.#signal.aborted && !isApiError(error, "NotFound")) {
        warn(`cannot read the output of ${displayNameOf(task)}: ${messageOf(error)}`);
      }
    }
  }
}
