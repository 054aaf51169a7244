import type { Image } from "../../../api/objects/image.ts";
import { keyOf, type Ref, refInNamespace } from "../../../api/objects/meta.ts";
import { hasOldAgent } from "../../../api/objects/node.ts";
import type { Cause } from "../../../api/objects/reasons.ts";
import type { Task } from "../../../api/objects/task.ts";
import { clusterImagesOf } from "../../../api/objects/task/accessors.ts";
import type { TaskStatus } from "../../../api/objects/task/status.ts";
import type { Volume } from "../../../api/objects/volume.ts";
import { type Clock, timestamp } from "../../../system/clock.ts";
import { freeGpusOf, groupOf, SchedulerCache } from "./cache.ts";
import { requirementsOf } from "./filters.ts";
import { boundStatus, uncheckedStatus, usableVolumes } from "./next-action.ts";
import { place } from "./placement.ts";
import { type EquivalenceClass, firstOf, SchedulingQueue } from "./queue.ts";
import { Unexplained } from "./unexplained.ts";
import { MAX_WRITES, Writes } from "./writes.ts";

export interface BinderParts {
  clock: Clock;
  cache: SchedulerCache;
  queue: SchedulingQueue;
  writes: Writes;
  unexplained: Unexplained;
  task(key: string): Task | undefined;
  volume(ref: Ref): Volume | undefined;
  image(ref: Ref): Image | undefined;
  /** The name of a NetworkPolicy that selects it. */
  policyOver(task: Task): string | undefined;
  write(task: Task, status: TaskStatus, signal: AbortSignal): void;
}

interface VolumeToPlace {
  volume: Volume;
  node: string;
}

/** Takes the tasks that wait only for a node off the queue, and binds each to one. */
export class Binder {
  readonly #parts: BinderParts;

  constructor(parts: BinderParts) {
    this.#parts = parts;
  }

  /** Binds tasks, best first. Stops early if a Volume has to be placed. */
  bindWaiting(signal: AbortSignal): VolumeToPlace | undefined {
    const { queue, writes } = this.#parts;
    const open = new Set(
      Array.from(queue.classes.values()).filter(
        (taskClass) => taskClass.worthTrying || taskClass.group?.limit === 1,
      ),
    );
    const stalledGroups = new Set<string>();
    while (writes.size < MAX_WRITES) {
      const taskClass = firstOf(open);
      const task = this.#parts.task(taskClass?.queuedTasks.at(-1)?.key ?? "");
      if (taskClass === undefined || task === undefined) return undefined;
      const { group } = taskClass;
      const behindItsGroup =
        group !== undefined &&
        (stalledGroups.has(group.id) ||
          writes.isWritingAny((other) => groupOf(other)?.id === group.id));
      const outcome =
        !taskClass.worthTrying || behindItsGroup || writes.has(keyOf(task.metadata))
          ? "later"
          : this.#tryPlacing(task, taskClass, signal);
      if (typeof outcome === "object") return outcome;
      if (outcome === "later" || taskClass.queuedTasks.length === 0) open.delete(taskClass);
      // In file order, nothing overtakes a task that has to wait.
      if (outcome === "later" && group?.limit === 1) stalledGroups.add(group.id);
    }
    return undefined;
  }

  #tryPlacing(
    task: Task,
    taskClass: EquivalenceClass,
    signal: AbortSignal,
  ): "bound" | "later" | VolumeToPlace {
    const { cache, queue, unexplained, clock } = this.#parts;
    const { group } = taskClass;
    if (group !== undefined && cache.activeInGroup.of(group.id) >= group.limit) {
      return this.#block(taskClass, {
        reason: "WaitingForTurn",
        message: `waits for its turn: its Run has a parallelism of ${group.limit}`,
      });
    }
    const volumes = usableVolumes(task, (ref) => this.#parts.volume(ref));
    if ("reason" in volumes) return this.#block(taskClass, volumes);
    const { preflight } = task.spec;
    const inNamespace = (name: string): Ref => refInNamespace(task, name);
    const images = clusterImagesOf(task.spec).flatMap(
      (name) => this.#parts.image(inNamespace(name)) ?? [],
    );
    const placement = cache.without((preflight?.replaces ?? []).map(inNamespace).map(keyOf), () =>
      place(requirementsOf(task, volumes, images, this.#parts.policyOver(task)), cache),
    );
    if ("reason" in placement) return this.#block(taskClass, placement);
    const volume = volumes.find(({ status }) => status.nodeName === undefined);
    if (volume !== undefined) return { volume, node: placement.node };

    queue.leave(keyOf(task.metadata));
    unexplained.drop(keyOf(task.metadata));
    const chosen = cache.candidates.get(placement.node);
    const now = timestamp(clock);
    const status =
      preflight && chosen && hasOldAgent(chosen.node)
        ? uncheckedStatus(task, placement.node, now)
        : boundStatus(task, placement.node, now, chosen && freeGpusOf(chosen));
    this.#parts.write(task, status, signal);
    return "bound";
  }

  #block(taskClass: EquivalenceClass, hold: Cause): "later" {
    if (hold.message !== taskClass.blocked?.message) {
      for (const { key } of taskClass.queuedTasks) this.#parts.unexplained.note(key, undefined);
    }
    taskClass.blocked = hold;
    taskClass.worthTrying = false;
    return "later";
  }
}
