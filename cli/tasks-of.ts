import type { Client, Selection } from "../api/client/client.ts";
import { tasksSelector } from "../api/client/tasks-of.ts";
import { isKind } from "../api/objects/definition.ts";
import { type ApiObject, titleOf } from "../api/objects/meta.ts";
import { isReady, phaseOf, type Task, Tasks } from "../api/objects/task.ts";
import { badUsage, failure } from "./exit.ts";

export function requireTasksSelector(object: ApiObject): Selection {
  const selection = tasksSelector(object);
  if (selection === undefined) {
    throw badUsage(
      `${titleOf(object)} has no tasks; name a task, run, pipeline, deployment, daemonset or service`,
    );
  }
  return selection;
}

/** One running task of an object, a ready one if there is any. */
export async function runningTaskOf(client: Client, object: ApiObject): Promise<Task> {
  const { items } = await client.list(Tasks, requireTasksSelector(object));
  const task = items.find(isReady) ?? items.find((each) => phaseOf(each) === "Running");
  if (task !== undefined) return task;
  throw failure(
    isKind(Tasks, object)
      ? `${titleOf(object)} is not running: it is ${phaseOf(object)}`
      : `${titleOf(object)} has no running task`,
  );
}
