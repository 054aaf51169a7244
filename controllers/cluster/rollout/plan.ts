import { isDeleting } from "../../../api/objects/meta.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { hasStarted, isReady, phaseOf, type Task } from "../../../api/objects/task.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";

/** How a workload's tasks may be replaced. */
export interface UpdateStrategy {
  maxSurge: number;
  maxUnavailable: number;
  /** No new task starts while any old one exists. */
  recreate: boolean;
  /** A slot never has two tasks, not even when one is evicted. */
  exclusive: boolean;
  /** A new task waits until the old one has let go of its host port, or it would be sent to another node. */
  reusesPort?: boolean;
  /** A slot is filled only once those before it are ready. */
  ordered: boolean;
  /** Why it stops first although it was not asked to. */
  forcedBy?: string;
}

export interface RolloutPlan {
  /** With the evicted task that each replaces, if any. */
  create: { slot: string; replacing: Task | undefined }[];
  remove: Task[];
  /** Slots whose working task is to stop first, once a preflight has shown that its successor can start. */
  preflight: { slot: string; replaces: Task[] }[];
  slots: number;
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

/** What happens in a slot that an outgoing task may still serve. */
type Move = "surge" | "stop" | "wait";

/** What is known of the target revision, besides its tasks' status. */
export interface Evidence {
  /** Its tasks that have yet to stay up for long enough. */
  notYetStable: ReadonlySet<Task>;
  /** The slots whose preflight has passed. */
  canStart(slot: string): boolean;
}

function isEvicted(task: Task): boolean {
  return (
    task.metadata.annotations?.[Annotation.evict] !== undefined ||
    hasReason(task.status, "NodeDeleted")
  );
}

/** Perhaps only its node's agent is down, and then it still answers. */
function isOutOfReach(task: Task): boolean {
  return phaseOf(task) === "Running" && hasReason(task.status, "NodeLost") && !isEvicted(task);
}

/** One that has been handing over to `successor` may be back first, however it is doing now. */
function precedes(task: Task, successor: Task | undefined): boolean {
  return (
    successor !== undefined &&
    task.metadata.creationTimestamp < successor.metadata.creationTimestamp &&
    !isEvicted(task)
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
  { notYetStable, canStart }: Evidence,
): RolloutPlan {
  // A task that ran to completion, as its template allowed, has nothing left to do.
  const isAvailable = (task: Task | undefined): boolean =>
    task !== undefined &&
    !isDeleting(task) &&
    !notYetStable.has(task) &&
    (isReady(task) || phaseOf(task) === "Completed");

  const { slots, surplus } = groupBySlot(names, tasks, revision);
  const ready = slots.filter(({ all }) => all.some(isAvailable)).length;
  const isOld = (task: Task): boolean => revisionOf(task) !== revision;
  // An eviction goes ahead regardless, since its node has to be emptied.
  const mustKeep = ({ name, current, outgoing }: Slot): boolean =>
    outgoing.some(
      (task) => (isAvailable(task) || isOutOfReach(task)) && isOld(task) && !isEvicted(task),
    ) && !(current === undefined ? canStart(name) : hasStarted(current));
  const { create, remove, preflight } =
    strategy.recreate && tasks.some(isOld)
      ? stopAll(slots, mustKeep)
      : replaceSlotBySlot(slots, strategy, { isAvailable, mustKeep });

  const updated = slots.flatMap(({ current }) => current ?? []);
  return {
    create,
    remove: [...surplus.filter((task) => !isDeleting(task)), ...remove],
    preflight,
    slots: slots.length,
    ready,
    updated: updated.length,
    updatedReady: updated.filter(isAvailable).length,
    firstUnready: updated.find((task) => !isAvailable(task)),
  };
}

type Actions = Pick<RolloutPlan, "create" | "remove" | "preflight">;

/** Every old task goes at once, and not before every slot's successor can start. */
function stopAll(slots: readonly Slot[], mustKeep: (slot: Slot) => boolean): Actions {
  const old = slots.flatMap(({ outgoing }) => outgoing);
  const preflight = slots.filter(mustKeep).map(({ name }) => ({ slot: name, replaces: old }));
  return { create: [], remove: preflight.length === 0 ? old : [], preflight };
}

function replaceSlotBySlot(
  slots: readonly Slot[],
  strategy: UpdateStrategy,
  {
    isAvailable,
    mustKeep,
  }: { isAvailable(task: Task | undefined): boolean; mustKeep(slot: Slot): boolean },
): Actions {
  const mayServe = (task: Task, { current }: Slot): boolean =>
    isAvailable(task) || isOutOfReach(task) || precedes(task, current);
  const isHandingOver = (slot: Slot): boolean =>
    slot.outgoing.some((task) => mayServe(task, slot)) && !isAvailable(slot.current);
  const used: Disruption = {
    surging: slots.filter((slot) => isHandingOver(slot) && slot.current !== undefined).length,
    unavailable: slots.filter(({ all }) => !all.some(isAvailable)).length,
  };
  const { create, remove, preflight }: Actions = { create: [], remove: [], preflight: [] };
  let mayCreate = true;

  for (const slot of slots) {
    const { name, all, current, outgoing } = slot;
    const isUp = all.some(isAvailable);
    let move = isHandingOver(slot) ? chooseMove(slot, isUp, strategy, used) : undefined;
    if (move === "surge") used.surging++;
    if (move === "stop" && isUp) used.unavailable++;
    if (move === "stop" && mustKeep(slot)) {
      move = "wait";
      if (current === undefined) preflight.push({ slot: name, replaces: outgoing });
    }
    const keepsServing = move === "surge" || move === "wait";
    remove.push(...outgoing.filter((task) => !keepsServing || !mayServe(task, slot)));

    if (mayCreate && hasRoom(slot, strategy, move) && current === undefined) {
      create.push({ slot: name, replacing: outgoing.find(isEvicted) });
    }
    if (strategy.ordered && !isUp) mayCreate = false;
  }
  return { create, remove, preflight };
}

function hasRoom({ all }: Slot, strategy: UpdateStrategy, move: Move | undefined): boolean {
  if (strategy.exclusive) return all.length === 0;
  return move !== "wait" && (!strategy.reusesPort || all.every(isEvicted));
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

function chooseMove(
  { current, outgoing }: Slot,
  isUp: boolean,
  strategy: UpdateStrategy,
  used: Disruption,
): Move {
  if (!strategy.exclusive) {
    // An eviction starts the replacement first, even where a rollout would not.
    const evicts = outgoing.some(isEvicted);
    const maxSurge = Math.max(strategy.maxSurge, evicts ? 1 : 0);
    if (current === undefined && used.surging < maxSurge) return "surge";
    if (evicts) return "wait";
  }
  // It is counted as unavailable already.
  if (!isUp) return current === undefined ? "stop" : "wait";
  return used.unavailable < strategy.maxUnavailable ? "stop" : "wait";
}
