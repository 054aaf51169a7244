import type { Client } from "../../api/client/client.ts";
import { keyOf } from "../../api/objects/meta.ts";
import { type Task, Tasks } from "../../api/objects/task.ts";
import { shouldUnskip, isSkippedForNow } from "../../api/objects/task/gate.ts";
import { ignoreErrors } from "../../api/wire/status.ts";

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
