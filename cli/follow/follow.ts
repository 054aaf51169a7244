// Follows running work on a terminal: progress, merged logs, and the cause of a failure.

import type { Client, Selection } from "../../api/client/client.ts";
import { inFileOrder } from "../../api/objects/order.ts";
import { hasReason } from "../../api/objects/reasons.ts";
import { isCurrent, type Task, Tasks } from "../../api/objects/task.ts";
import { aborted, interruptible, withBackground } from "../../system/lifetime.ts";
import { describeOutcome } from "../apply/outcome.ts";
import { awaitAll, conclude, type Wait, type WaitResults } from "../apply/report.ts";
import { printSummary, Progress } from "../output/progress.ts";
import { note, print } from "../output/terminal.ts";
import { informerFor } from "../watching.ts";
import { LogMerger } from "./log-merger.ts";

/** Work that has been set going. */
export interface FollowOptions {
  selection: Selection;
  /** For one of its tasks, how many attempts it had before. Undefined for any other task. */
  attemptsBefore(task: Task): number | undefined;
  waits: Wait[];
  /** Whether some of it runs until it is stopped. */
  endless: boolean;
  /** Whether its cluster goes when the command ends. */
  local: boolean;
  timeoutMs: number | undefined;
  /** Stops the work if the command is to end before it has. Its output is shown meanwhile, for as long as `lasting` allows. */
  windDown?: { lasting: AbortSignal; run(): Promise<void> };
  /** Given all its tasks after each change: the one that can never start, if that is all that is left. */
  findBlocked?(tasks: readonly Task[]): Task | undefined;
}

/** Streams the output of some work, shows its progress, prints a summary, and fails if it did. */
export async function followUntilDone(
  client: Client,
  options: FollowOptions,
  signal: AbortSignal,
): Promise<void> {
  const informer = informerFor(client, Tasks, options.selection);
  const mine = (): Task[] =>
    inFileOrder(informer.list().filter((task) => options.attemptsBefore(task) !== undefined));
  const progress = new Progress(mine);

  await withBackground(
    [(stop) => informer.run(stop)],
    options.windDown?.lasting ?? signal,
    async (lasting) => {
      const merger = new LogMerger(client, {}, lasting);
      informer.onChange((task) => {
        const before = task && options.attemptsBefore(task);
        if (task === undefined || before === undefined) return;
        merger.observe(task, before);
        progress.changed(task);
      });
      try {
        const results = await attend(merger, AbortSignal.any([lasting, signal]));
        printSummary(mine());
        for (const outcome of results.outcomes) print(describeOutcome(outcome));
        await conclude(client, results, options);
      } catch (error) {
        if (options.windDown !== undefined) {
          await options.windDown.run();
          await flush(merger, lasting);
        }
        throw error;
      }
    },
  );

  async function attend(merger: LogMerger, stop: AbortSignal): Promise<WaitResults> {
    progress.start();
    try {
      const result = await Promise.race([
        awaitAll(client, options.waits, { timeoutMs: options.timeoutMs, signal: stop }),
        givingUp(stop),
      ]);
      await flush(merger, stop);
      if (
        options.endless &&
        result.timedOut === undefined &&
        result.outcomes.every(({ ok }) => ok)
      ) {
        note("Everything is up. Press Ctrl-C to leave.");
        await aborted(stop);
        stop.throwIfAborted();
      }
      return result;
    } finally {
      progress.stop();
    }
  }

  /** The watch of tasks may be a moment behind that of their Run. */
  async function flush(merger: LogMerger, stop: AbortSignal): Promise<void> {
    const versionOf = (task: Task | undefined): number =>
      Number(task?.metadata.resourceVersion ?? Infinity);
    const { items } = await client.list(Tasks, options.selection, { signal: stop });
    const [newest] = items.toSorted((a, b) => versionOf(b) - versionOf(a));
    await informer.until(
      () => newest === undefined || versionOf(informer.get(newest.metadata)) >= versionOf(newest),
      stop,
    );
    await interruptible(merger.flushed(), stop);
  }

  async function givingUp(stop: AbortSignal): Promise<WaitResults> {
    let stuck: Task | undefined;
    const stalled = (task: Task): boolean =>
      isCurrent(task) && task.status.reason !== undefined && task.status.finishedAt === undefined;
    let suspect = false;
    informer.onChange(
      (task) =>
        (suspect ||=
          task !== undefined &&
          stalled(task) &&
          !hasReason(task.status, "WaitingForDependency") &&
          !hasReason(task.status, "WaitingForTurn")),
    );
    await informer.until(
      () => suspect && (stuck = options.findBlocked?.(mine())) !== undefined,
      stop,
    );
    return {
      outcomes:
        stuck === undefined
          ? []
          : [{ subject: stuck, ok: false, says: `cannot start: ${stuck.status.message}` }],
    };
  }
}
