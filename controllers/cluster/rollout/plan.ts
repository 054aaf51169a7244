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

/** One slot's tasks. */
interface Slot {
  name: string;
  /** Terminating ones included. */
  all: Task[];
  /** The task that is to stay: of the target revision, and not on its way off its node. */
  current: Task | undefined;
  /** The others, unless they are already terminating. */
  outgoing: Task[];
}

/** How many slots have two tasks, and how many have none that is available. */
interface Disruption {
  surging: number;
  unavailable: number;
}

/** What happens in a slot that an outgoing task still serves. */
type Move = "surge" | "stop" | "wait";

function isEvicted(task: Task): boolean {
  return (
    task.metadata.annotations?.[Annotation.evict] !== undefined ||
    hasReason(task.status, "NodeDeleted")
  );
}

function revisionOf(task: Task): string | undefined {
  return task.metadata.labels?.[Label.revision];
}

/** The next step from `tasks` towards one ready task of `revision` in each slot. */
export function planRollout(
  names: readonly string[],
  tasks: readonly Task[],
  revision: string,
  strategy: UpdateStrategy,
  notYetStable: ReadonlySet<Task> = new Set(),
): RolloutPlan {
  // A task that ran to completion, as its template allowed, has nothing left to do.
  const isAvailable = (task: Task | undefined): boolean =>
    task !== undefined &&
    !isDeleting(task) &&
    ((isReady(task) && !notYetStable.has(task)) || phaseOf(task) === "Completed");
  const isHandingOver = ({ current, outgoing }: Slot): boolean =>
    outgoing.some(isAvailable) && !isAvailable(current);

  const { slots, surplus } = groupBySlot(names, tasks, revision);
  const ready = slots.filter(({ all }) => all.some(isAvailable)).length;
  const used: Disruption = {
    surging: slots.filter((slot) => isHandingOver(slot) && slot.current !== undefined).length,
    unavailable: slots.length - ready,
  };
  const mustGoFirst = (task: Task): boolean => strategy.recreate && revisionOf(task) !== revision;
  let mayCreate = !tasks.some(mustGoFirst);
  const create: RolloutPlan["create"] = [];
  const remove = surplus.filter((task) => !isDeleting(task));

  for (const slot of slots) {
    const move = isHandingOver(slot) ? chooseMove(slot, strategy, used) : undefined;
    if (move === "surge") used.surging++;
    if (move === "stop") used.unavailable++;
    const keepsServing = move === "surge" || move === "wait";
    remove.push(
      ...slot.outgoing.filter((task) => !keepsServing || !isAvailable(task) || mustGoFirst(task)),
    );

    const hasRoom = strategy.exclusive ? slot.all.length === 0 : move !== "wait";
    if (mayCreate && hasRoom && slot.current === undefined) {
      create.push({ slot: slot.name, replacing: slot.outgoing.find(isEvicted) });
    }
    if (strategy.ordered && !slot.all.some(isAvailable)) mayCreate = false;
  }

  const updated = slots.flatMap(({ current }) => current ?? []);
  return {
    create,
    remove,
    ready,
    updated: updated.length,
    updatedReady: updated.filter(isAvailable).length,
    firstUnready: updated.find((task) => !isAvailable(task)),
  };
}

/** `surplus` are the tasks of slots that no longer exist. */
function groupBySlot(
  names: readonly string[],
  tasks: readonly Task[],
  revision: string,
): { slots: Slot[]; surplus: Task[] } {
  const bySlot = new Map<string, Task[]>(names.map((name) => [name, []]));
  const surplus: Task[] = [];
  for (const task of tasks) {
    (bySlot.get(task.metadata.labels?.[Label.slot] ?? "") ?? surplus).push(task);
  }
  const slots = Array.from(bySlot, ([name, all]) => {
    const present = all.filter((task) => !isDeleting(task));
    const current = present.find((task) => revisionOf(task) === revision && !isEvicted(task));
    return { name, all, current, outgoing: present.filter((task) => task !== current) };
  });
  return { slots, surplus };
}

function chooseMove({ current, outgoing }: Slot, strategy: UpdateStrategy, used: Disruption): Move {
  if (!strategy.exclusive) {
    // An eviction starts the replacement first, even where a rollout would not.
    const evicts = outgoing.some(isEvicted);
    const maxSurge = Math.max(strategy.maxSurge, evicts ? 1 : 0);
    if (current === undefined && used.surging < maxSurge) return "surge";
    if (evicts) return "wait";
  }
  return used.unavailable < strategy.maxUnavailable ? "stop" : "wait";
}
