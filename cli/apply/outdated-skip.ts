import type { Client } from "../../api/client/client.ts";
import { type ApiObject, keyOf, refInNamespace } from "../../api/objects/meta.ts";
import { hasFinished, phaseOf, type Task, Tasks } from "../../api/objects/task.ts";
import { shouldUnskip, isSkippedForNow } from "../../api/objects/task/gate.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { textAt } from "../../system/json.ts";

/** Whether a task only still says Skipped, as the scheduler has yet to see a dependency start afresh. */
export async function isSkipOutdated(client: Client, task: Task): Promise<boolean> {
  if (!isSkippedForNow(task)) return false;
  const { namespace, resourceVersion } = task.metadata;
  const list = await ignoreErrors(["Forbidden"], client.list(Tasks, { namespace }));
  if (list === undefined) return false;
  const tasks = new Map(list.items.map((each) => [keyOf(each.metadata), each]));
  const lookup = { task: (key: string) => tasks.get(key), deployment: () => undefined };
  return (
    tasks.get(keyOf(task.metadata))?.metadata.resourceVersion !== resourceVersion ||
    list.items.some((each) => shouldUnskip(each, lookup))
  );
}

/** Whether a rollout only still says Stalled, though the one-shot that held it up has been started afresh. */
export async function isStallOutdated(client: Client, workload: ApiObject): Promise<boolean> {
  const name = textAt(workload, "status", "details", "task");
  if (name === undefined || textAt(workload, "status", "phase") !== "Stalled") return false;
  const found = await ignoreErrors(
    ["Forbidden"],
    client.find(Tasks, refInNamespace(workload, name)).then((task) => ({ task })),
  );
  if (found === undefined) return false;
  const { task } = found;
  // One that keeps crashing has not finished either.
  if (task === undefined || !hasFinished(task)) return task?.status.history === undefined;
  return phaseOf(task) === "Completed" || isSkipOutdated(client, task);
}
