import { controllerOf, keyOf } from "../../../api/objects/meta.ts";
import type { Cause } from "../../../api/objects/reasons.ts";
import type { Task } from "../../../api/objects/task.ts";
import { runtimeOf } from "../../../api/objects/task/accessors.ts";
import { implicationsOf } from "../../../api/objects/task/implications.ts";
import { TASK_DEFAULTS } from "../../../api/objects/task/spec.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { byText } from "../../../system/json.ts";
import { groupOf } from "./cache.ts";

export interface QueuedTask {
  key: string;
  priority: number;
  created: string;
  order: number;
}

/** Tasks that fit exactly the same nodes: if the first does not fit, none does. */
export interface EquivalenceClass {
  classKey: string;
  group: { id: string; limit: number } | undefined;
  /** Sorted, with the next to be placed last. */
  queuedTasks: QueuedTask[];
  /** Why the first could not be placed. */
  blocked: Cause | undefined;
  /** Whether anything relevant has changed since then. */
  worthTrying: boolean;
}

/** Negative if `a` goes first: by priority, then age, then place in its file. */
function compareQueued(a: QueuedTask, b: QueuedTask): number {
  return (
    b.priority - a.priority ||
    byText(a.created, b.created) ||
    a.order - b.order ||
    byText(a.key, b.key)
  );
}

function equivalenceKey(task: Task, policy: string | undefined): string {
  const { spec, metadata } = task;
  return JSON.stringify([
    runtimeOf(spec),
    implicationsOf(spec, "placement").map(({ path, value }) => [path, value]),
    metadata.namespace,
    implicationsOf(spec, "newAgent").length > 0,
    policy,
    groupOf(task),
    controllerOf(task)?.kind === "DaemonSet",
  ]);
}

/** The tasks that wait only for a node. */
export class SchedulingQueue {
  readonly classes = new Map<string, EquivalenceClass>();
  readonly #entries = new Map<
    string,
    { taskClass: EquivalenceClass; queued: QueuedTask; version: string }
  >();

  /** Returns its class. `policy` names a NetworkPolicy that selects it. */
  enter(task: Task, policy?: string): EquivalenceClass {
    const { metadata, spec } = task;
    const key = keyOf(metadata);
    const version = `${metadata.uid}/${metadata.generation}/${policy}`;
    const entry = this.#entries.get(key);
    if (entry?.version === version) return entry.taskClass;
    this.leave(key);

    const classKey = equivalenceKey(task, policy);
    const taskClass = this.classes.get(classKey) ?? {
      classKey,
      group: groupOf(task),
      queuedTasks: [],
      blocked: undefined,
      worthTrying: true,
    };
    const queued = {
      key,
      priority: spec.priority ?? TASK_DEFAULTS.priority,
      created: metadata.creationTimestamp,
      order: Number(metadata.annotations?.[Annotation.order] ?? 0),
    };
    taskClass.queuedTasks.splice(indexFor(taskClass.queuedTasks, queued), 0, queued);
    this.classes.set(classKey, taskClass);
    this.#entries.set(key, { taskClass, queued, version });
    return taskClass;
  }

  leave(key: string): void {
    const entry = this.#entries.get(key);
    if (entry === undefined) return;
    const { taskClass, queued } = entry;
    this.#entries.delete(key);
    taskClass.queuedTasks.splice(indexFor(taskClass.queuedTasks, queued), 1);
    if (taskClass.queuedTasks.length === 0) this.classes.delete(taskClass.classKey);
  }

  classOf(key: string): EquivalenceClass | undefined {
    return this.#entries.get(key)?.taskClass;
  }

  /** Room has been made, or a node or volume has changed. */
  reopen(): void {
    for (const taskClass of this.classes.values()) taskClass.worthTrying = true;
  }
}

/** The first index whose task does not go after `queued`. */
function indexFor(queuedTasks: readonly QueuedTask[], queued: QueuedTask): number {
  let [low, high] = [0, queuedTasks.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compareQueued(queuedTasks[middle] ?? queued, queued) > 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The class whose next task comes first. */
export function firstOf(classes: Iterable<EquivalenceClass>): EquivalenceClass | undefined {
  let first: EquivalenceClass | undefined;
  for (const taskClass of classes) {
    const [queued, best] = [taskClass.queuedTasks.at(-1), first?.queuedTasks.at(-1)];
    if (queued !== undefined && (best === undefined || compareQueued(queued, best) < 0)) {
      first = taskClass;
    }
  }
  return first;
}
