import type { Informer } from "../../../../api/client/informer.ts";
import { isDeleting, keyOf } from "../../../../api/objects/meta.ts";
import { isCurrent, isStopRequested, type Task, Tasks } from "../../../../api/objects/task.ts";
import { describeMasking, isActive, type TaskStatus } from "../../../../api/objects/task/status.ts";
import { tolerating } from "../../../../api/wire/status.ts";
import { timestamp } from "../../../../system/clock.ts";
import { sameJson } from "../../../../system/json.ts";
import { together } from "../../../../system/lifetime.ts";
import { type Assignment, assignmentKey, type Wish, WISHES } from "../../state/assignment.ts";
import { informerOf } from "../../../loop/context.ts";
import { type Happening, recordEvent } from "../../../loop/events.ts";
import { Reconciler } from "../../../loop/reconciler.ts";
import type { Standing } from "../attempt/janitor.ts";
import type { Workshop } from "../workshop.ts";
import { statusOf } from "./status.ts";

/** Holds that pass by themselves, and need no Event. */
const ROUTINE = new Set([
  undefined,
  "Pulling",
  "Initializing",
  "Starting",
  "NotReady",
  "Stopping",
  "BackOff",
  "WaitingForPredecessor",
]);

/** For this long after it arrives, only a task's end is reported, so that a quick one costs one write and not three. */
const YOUNG_MS = 50;

/** Brings the tasks bound to this node into its ledger, and reports back what the ledger says. */
export class TaskSync implements Standing {
  readonly tasks: Informer<Task>;
  /** Called when the server's view of an assignment has moved on. */
  readonly onSeen = new Set<(key: string) => void>();
  readonly #workshop: Workshop;
  readonly #reconciler: Reconciler;
  readonly #young = new Set<string>();
  #hasListed = false;

  constructor(workshop: Workshop) {
    const { ledger, node } = workshop;
    this.#workshop = workshop;
    this.tasks = informerOf(workshop, Tasks, { fieldSelector: `status.nodeName=${node.name}` });
    this.#reconciler = new Reconciler({
      ...workshop,
      concurrency: 32,
      maxBackoffMs: 1000,
      reconcile: (key, signal) => this.#report(key, signal),
    }).watch(this.tasks);
    ledger.onChange((after, before) => {
      this.#reconciler.enqueue(keyOf((after ?? before)?.task.metadata ?? { name: "" }));
      // A restore can bring back a task that this node was told to forget.
      const restored =
        after === undefined && before?.wish === "forget" ? this.#taskOf(before) : undefined;
      if (restored !== undefined) this.#admit(restored);
    });
    this.tasks.onChange((after, before) => {
      this.#reviewRemembered();
      if (before !== undefined) this.#review(assignmentKey(before));
      if (after !== undefined) this.#admit(after);
    });
  }

  run(signal: AbortSignal): Promise<void> {
    return together(signal, [
      (stop) => this.#reconciler.run(stop),
      async (stop) => {
        await this.tasks.until(() => true, stop);
        this.#reviewRemembered();
      },
    ]);
  }

  reportedUpTo(assignment: Assignment): number {
    return assignment.wish === "forget"
      ? Infinity
      : (this.#taskOf(assignment)?.status.history?.at(-1)?.attempt ?? 0);
  }

  isSettled(assignment: Assignment): boolean {
    const task = this.#taskOf(assignment);
    return assignment.wish === "forget" || (task !== undefined && !isActive(task.status.phase));
  }

  /** The tasks on this node as it knows them itself, with or without a server. */
  list(): Task[] {
    const { ledger, clock } = this.#workshop;
    const own = ledger
      .list()
      .filter(({ wish }) => wish !== "forget")
      .map((assignment) => {
        const task = this.#taskOf(assignment) ?? assignment.task;
        return { ...task, status: statusOf(assignment, task, timestamp(clock)) };
      });
    return Array.from(
      new Map([...this.tasks.list(), ...own].map((task) => [keyOf(task.metadata), task])).values(),
    );
  }

  #taskOf({ key, task }: Assignment): Task | undefined {
    const current = this.tasks.get(task.metadata);
    return current !== undefined && assignmentKey(current) === key ? current : undefined;
  }

  #admit(task: Task): void {
    const { ledger, clock } = this.#workshop;
    const key = assignmentKey(task);
    const { phase, attempts = 0, history = [], retriesUsed = 0 } = task.status;
    if (ledger.get(key) !== undefined) return this.#review(key);
    if (!isActive(phase)) return;
    // Running here, yet unknown here: one side has been restored from a backup. It is not run again unasked.
    const ending = {
      succeeded: false,
      reason: "Lost",
      message: "its node has no record of it",
      finishedAt: timestamp(clock),
    };
    const attempt: Assignment["attempt"] =
      phase === "Running"
        ? { number: attempts, state: "ended", ending }
        : { number: attempts + 1, state: "waiting" };
    this.#young.add(key);
    clock.after(YOUNG_MS, () => {
      this.#young.delete(key);
      this.#reconciler.enqueue(keyOf(task.metadata));
    });
    ledger.set(key, {
      key,
      task,
      wish: wishFor(task),
      attempt,
      history,
      retriesUsed,
      streak: 0,
      unretired: [],
      kept: [],
      unsent: [],
    });
  }

  /** What was unbound while the agent was down never shows up as a change. It goes before any new task comes. */
  #reviewRemembered(): void {
    if (this.#hasListed) return;
    this.#hasListed = true;
    for (const { key } of this.#workshop.ledger.list()) this.#review(key);
  }

  #review(key: string): void {
    const { ledger } = this.#workshop;
    const assignment = ledger.get(key);
    if (assignment === undefined) return;
    const task = this.#taskOf(assignment);
    const disowned =
      task === undefined || (!isActive(task.status.phase) && assignment.outcome === undefined);
    const wish = disowned ? "forget" : wishFor(task);
    if (WISHES.indexOf(wish) > WISHES.indexOf(assignment.wish))
      ledger.update(key, () => ({ wish }));
    for (const listener of this.onSeen) listener(key);
  }

  async #report(key: string, signal: AbortSignal): Promise<void> {
    const { client, clock, ledger, node } = this.#workshop;
    const task = this.tasks.get(key);
    if (task === undefined) return;
    const assignment = ledger.get(assignmentKey(task));
    if (assignment?.wish === "forget") return;
    const unheld = isDeleting(task) ? { ...task.status, nodeName: undefined } : task.status;
    const status = assignment === undefined ? unheld : statusOf(assignment, task, timestamp(clock));
    if (sameJson(status, task.status)) return;
    if (this.#young.has(assignmentKey(task)) && isActive(status.phase)) return;

    ledger.flush();
    // Forbidden means that it is no longer ours, which the watch is about to say.
    const written = await tolerating(
      ["NotFound", "Forbidden"],
      client.updateStatus(Tasks, task, status, { signal }),
    );
    if (written === undefined) return;
    for (const happening of newsIn(status, task.status))
      await recordEvent(this.#workshop, { component: "agent", host: node.name }, task, happening);
    await this.tasks.caughtUp(written, signal);
  }
}

function wishFor(task: Task): Wish {
  if (isDeleting(task) || !isCurrent(task)) return "release";
  return isStopRequested(task) ? "stop" : "run";
}

function newsIn(status: TaskStatus, before: TaskStatus): Happening[] {
  const known = before.history?.at(-1)?.attempt ?? 0;
  const failures = (status.history ?? []).filter(
    ({ attempt, reason }) => attempt > known && reason !== "Completed" && reason !== "Stopped",
  );
  const { reason, message, finishedAt } = status;
  const stuck =
    !ROUTINE.has(reason) &&
    reason !== before.reason &&
    finishedAt === undefined &&
    failures.length === 0 &&
    status.exitCode === undefined &&
    status.phase === "Scheduled";
  const masking =
    before.maskedOutputs === undefined ? describeMasking(status.maskedOutputs) : undefined;
  return [
    ...failures,
    ...(stuck ? [{ reason, message }] : []),
    ...(masking === undefined ? [] : [{ reason: "OutputMasked", message: masking }]),
  ].map((each) => ({
    type: "Warning",
    reason: each.reason ?? "",
    message: each.message ?? "",
  }));
}
