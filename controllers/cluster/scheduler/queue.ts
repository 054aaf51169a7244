import { keyOf, controllerOf } from "../../../api/objects/meta.ts";
import type { Task } from "../../../api/objects/task.ts";
import {
  hostPortsOf,
  requestsOf,
  runtimeOf,
  volumesOf,
} from "../../../api/objects/task/accessors.ts";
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
  shape: string;
  group: { id: string; limit: number } | undefined;
  /** Sorted, with the next to be placed last. */
  queuedTasks: QueuedTask[];
  /** Why the first could not be placed. */
  blocked: { reason: string; message: string } | undefined;
  /** Whether anything relevant has changed since then. */
  worthTrying: boolean;
}

/** Negative if `a` goes first: by priority, then age, then place in its file. */
export function compareQueued(a: QueuedTask, b: QueuedTask): number {
  return (
    b.priority - a.priority ||
    byText(a.created, b.created) ||
    a.order - b.order ||
    byText(a.key, b.key)
  );
}

function equivalenceKey(task: Task): string {
  const { spec, metadata } = task;
  const volumes = volumesOf(spec);
  return JSON.stringify([
    runtimeOf(spec),
    requestsOf(spec),
    hostPortsOf(spec),
    spec.nodeName,
    spec.nodeSelector,
    spec.nodeRequirements,
    spec.tolerations,
    volumes.length > 0 && [metadata.namespace, volumes],
    groupOf(task),
    controllerOf(task)?.kind === "DaemonSet",
  ]);
}

/** The tasks that wait only for a node. */
export class SchedulingQueue {
  readonly lines = new Map<string, EquivalenceClass>();
  readonly #places = new Map<
    string,
    { line: EquivalenceClass; queued: QueuedTask; spec: string }
  >();

  /** Returns its line. */
  enter(task: Task): EquivalenceClass {
    const { metadata, spec } = task;
    const key = keyOf(metadata);
    const version = `${metadata.uid}/${metadata.generation}`;
    const place = this.#places.get(key);
    if (place?.spec === version) return place.line;
    this.leave(key);

    const shape = equivalenceKey(task);
    const line = this.lines.get(shape) ?? {
      shape,
      group: groupOf(task),
      queuedTasks: [],
      blocked: undefined,
      worthTrying: true,
    };
    const queued = {
      key,
      priority: spec.priority ?? 0,
      created: metadata.creationTimestamp,
      order: Number(metadata.annotations?.[Annotation.order] ?? 0),
    };
    line.queuedTasks.splice(indexFor(line.queuedTasks, queued), 0, queued);
    this.lines.set(shape, line);
    this.#places.set(key, { line, queued, spec: version });
    return line;
  }

  leave(key: string): void {
    const place = this.#places.get(key);
    if (place === undefined) return;
    const { line, queued } = place;
    this.#places.delete(key);
    line.queuedTasks.splice(indexFor(line.queuedTasks, queued), 1);
    if (line.queuedTasks.length === 0) this.lines.delete(line.shape);
  }

  classOf(key: string): EquivalenceClass | undefined {
    return this.#places.get(key)?.line;
  }

  /** Room has been made, or a node or volume has changed. */
  reopen(): void {
    for (const line of this.lines.values()) line.worthTrying = true;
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
