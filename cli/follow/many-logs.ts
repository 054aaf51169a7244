// The logs of several tasks, each line after its task's name.

import type { Client, Selection } from "../../api/client/client.ts";
import { type LogQuery, readLog } from "../../api/client/logs.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { inFileOrder } from "../../api/objects/order.ts";
import { hasEnded, Runs } from "../../api/objects/run.ts";
import { hasFinished, type Task, Tasks } from "../../api/objects/task.ts";
import { ApiError } from "../../api/wire/status.ts";
import { byText } from "../../system/json.ts";
import { interruptible, withBackground } from "../../system/lifetime.ts";
import { warn } from "../output/terminal.ts";
import { awaitObject, informerFor } from "../watching.ts";
import { LogMerger, type Printed, printPrefixed } from "./log-merger.ts";

function byStart(tasks: readonly Task[]): Task[] {
  return inFileOrder(tasks).toSorted((a, b) =>
    byText(a.status.startedAt ?? "~", b.status.startedAt ?? "~"),
  );
}

/** Task by task, as they started. */
export async function printMany(
  client: Client,
  tasks: readonly Task[],
  query: LogQuery,
  signal: AbortSignal,
): Promise<void> {
  const started = byStart(tasks).filter(
    ({ status }) => (status.attempts ?? 0) > Number(query.previous ?? 0),
  );
  for (const [i, task] of started.entries()) {
    try {
      await printPrefixed(task, i, await readLog(client, task.metadata, query, signal));
    } catch (error) {
      if (!(error instanceof ApiError) || error.code === 401 || error.code === 403) throw error;
      warn(`${task.metadata.name}: ${error.message}`);
    }
  }
}

export function followMany(
  client: Client,
  {
    owner,
    selection,
    query,
    printed,
  }: { owner?: ApiObject; selection: Selection; query: LogQuery; printed?: Printed },
  signal: AbortSignal,
): Promise<void> {
  const tasks = informerFor(client, Tasks, selection);
  return withBackground([(stop) => tasks.run(stop)], signal, async (stop) => {
    const merger = new LogMerger(client, query, stop);
    if (printed !== undefined) merger.printed = printed;
    await tasks.until(() => true, stop);
    for (const task of byStart(tasks.list())) {
      merger.observe(task, Math.max(0, (task.status.attempts ?? 0) - 1));
    }
    tasks.onChange((task) => task && merger.observe(task, 0));
    const run = runOf(owner, selection);
    if (run) {
      await awaitObject(
        client,
        Runs,
        { namespace: selection.namespace, name: run },
        (each) => each === undefined || hasEnded(each) || undefined,
        stop,
      );
    }
    await tasks.until(() => Boolean(run) && tasks.list().every(hasFinished), stop);
    await interruptible(merger.flushed(), stop);
  });
}

/** The name of the Run whose tasks are selected, if they are a Run's. */
function runOf(owner: ApiObject | undefined, selection: Selection): string | undefined {
  if (owner?.kind === "Pipeline") return selection.labelSelector?.split("=").at(-1);
  return owner?.kind === Runs.kind ? owner.metadata.name : undefined;
}
