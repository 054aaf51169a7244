import { isDeleting } from "../../../api/objects/meta.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { isReady, phaseOf, type Task } from "../../../api/objects/task.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";

/** How a workload's tasks may be replaced. */
export interface UpdateStrategy {
  maxSurge: number;
  maxUnavailable: number;
  /** No new task starts while any old one exists. */
  recreate: boolean;
  /** A slot never has two tasks, not even when one is evicted. */
  exclusive: boolean;
  /** A slot is filled only once those before it are ready. */
  ordered: boolean;
}

export interface RolloutPlan {
  /** With the evicted task that each replaces, if any. */
  create: { slot: string; replacing: Task | undefined }[];
  remove: Task[];
  /** Slots with a ready task of any revision. */
  ready: number;
  /** Slots with a task of the target revision, and those among them where it is ready. */
  updated: number;
  updatedReady: number;
  /** A task of the target revision that is not ready. */
  firstUnready: Task | undefined;
}

function isEvicted(task: Task): boolean {
  return task.metadata.annotations?.[Annotation.evict] !== undefined;
}

/** The next step from `tasks` towards one ready task of `revision` in each slot. */
export function planRollout(
  slots: readonly string[],
  tasks: readonly Task[],
  revision: string,
  strategy: UpdateStrategy,
  onProbation: ReadonlySet<Task> = new Set(),
): RolloutPlan {
  // A task that ran to completion, as its template allowed, has nothing left to do.
  const isServed = (task: Task): boolean =>
    (isReady(task) && !onProbation.has(task)) || phaseOf(task) === "Completed";
  const isOld = (task: Task): boolean => task.metadata.labels?.[Label.revision] !== revision;
  const bySlot = new Map<string, Task[]>(slots.map((slot) => [slot, []]));
  const remove: Task[] = [];
  for (const task of tasks) {
    (bySlot.get(task.metadata.labels?.[Label.slot] ?? "") ?? remove).push(task);
  }

  const states = Array.from(bySlot, ([slot, all]) => {
    const present = all.filter((task) => !isDeleting(task));
    const fresh = present.find(
      (task) => !isOld(task) && !isEvicted(task) && !hasReason(task.status, "NodeDeleted"),
    );
    return {
      slot,
      all,
      fresh,
      stale: present.filter((task) => task !== fresh),
      available: present.some(isServed),
    };
  });
  let unavailable = states.filter(({ available }) => !available).length;
  let surging = states.filter(
    ({ fresh, stale }) => fresh !== undefined && !isServed(fresh) && stale.some(isServed),
  ).length;
  let mayCreate = !(strategy.recreate && tasks.some(isOld));
  const create: RolloutPlan["create"] = [];

  for (const { slot, all, fresh, stale, available } of states) {
    const serving = stale.filter(isServed);
    const evicted = stale.find((task) => isEvicted(task) || hasReason(task.status, "NodeDeleted"));
    const surges =
      !strategy.exclusive &&
      fresh === undefined &&
      serving.length > 0 &&
      surging < Math.max(strategy.maxSurge, evicted ? 1 : 0);
    const yields =
      serving.length > 0 &&
      !surges &&
      !(fresh && isServed(fresh)) &&
      !(evicted && !strategy.exclusive) &&
      unavailable < strategy.maxUnavailable;
    const keepsServing = serving.length > 0 && !yields && !(fresh && isServed(fresh));
    if (surges) surging++;
    if (yields) unavailable++;
    remove.push(
      ...stale.filter(
        (task) => !(keepsServing && isServed(task)) || (strategy.recreate && isOld(task)),
      ),
    );

    const vacant = strategy.exclusive ? all.length === 0 : surges || !keepsServing;
    if (fresh === undefined && vacant && mayCreate) create.push({ slot, replacing: evicted });
    if (strategy.ordered && !available) mayCreate = false;
  }

  const fresh = states.flatMap((state) => state.fresh ?? []);
  return {
    create,
    remove: remove.filter((task) => !isDeleting(task)),
    ready: states.filter(({ available }) => available).length,
    updated: fresh.length,
    updatedReady: fresh.filter(isServed).length,
    firstUnready: fresh.find((task) => !isServed(task)),
  };
}
