import { inOrder } from "../../../system/ordering.ts";
import { keyOf } from "../meta.ts";
import type { Task } from "../task.ts";
import { edgesOf } from "./gate.ts";

/** Each task after all that it depends on. Restarted in this order, none is judged by another's last outcome. */
export function inDependencyOrder(tasks: readonly Task[]): Task[] {
  const byKey = new Map(tasks.map((task) => [keyOf(task.metadata), task]));
  return inOrder(tasks, (task) =>
    edgesOf(task).flatMap(({ keys }) => keys.flatMap((key) => byKey.get(key) ?? [])),
  );
}
