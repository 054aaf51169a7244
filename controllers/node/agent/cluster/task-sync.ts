// This folder is the agent's side of the cluster: joining, the tunnel, and the status of its node, tasks and
// Volumes.

import type { Informer } from "../../../../api/client/informer.ts";
import { isDeleting, keyOf } from "../../../../api/objects/meta.ts";
import { isCurrent, isStopRequested, type Task, Tasks } from "../../../../api/objects/task.ts";
import { describeMasking, isActive, type TaskStatus } from "../../../../api/objects/task/status.ts";
import { ignoreErrors } from "../../../../api/wire/status.ts";
import { timestamp } from "../../../../system/clock.ts";
import { sameJson } from "../../../../system/json.ts";
import { runAll } from "../../../../system/lifetime.ts";
import {
  type Assignment,
  assignmentKey,
  DESIRED_STATES,
  type DesiredState,
  type Termination,
} from "../../state/assignment.ts";
import { informerOf } from "../../../loop/context.ts";
import { type EventInput, recordEvent } from "../../../loop/events.ts";
import { Reconciler } from "../../../loop/reconciler.ts";
import type { ReportState } from "../attempt/cleaner.ts";
import type { AgentContext } from "../context.ts";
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
const FIRST_REPORT_DELAY_MS = 50;

/** Brings the tasks bound to this node into its assignment store, and reports the assignments as their status. */
export class TaskSync implements ReportState {
  readonly tasks: Informer<Task>;
  /** Called when the server's view of an assignment has moved on. */
  readonly onSeen = new Set<(key: string) => void>();
  readonly #agent: AgentContext;
  readonly #reconciler: Reconciler;
  readonly #young = new Set<string>();
  #hasListed = false;

  constructor(agent: AgentContext) {
    const { assignments, node } = agent;
    this.#agent = agent;
    this.tasks = informerOf(agent, Tasks, { fieldSelector: `status.nodeName=${node.name}` });
    this.#reconciler = new Reconciler({
      ...agent,
      concurrency: 32,
      maxBackoffMs: 1000,
      reconcile: (key, signal) => this.#report(key, signal),
    }).watch(this.tasks);
    assignments.onChange((after, before) => {
      this.#reconciler.enqueue(keyOf((after ?? before)?.task.metadata ?? { name: "" }));
      // A restore can bring back a task that this node was told to forget.
      const restored =
        after === undefined && before?.desiredState === "forget" ? this.#taskOf(before) : undefined;
      if (restored !== undefined) this.#admit(restored);
    });
    this.tasks.onChange((after, before) => {
      this.#reviewRemembered();
      if (before !== undefined) this.#review(assignmentKey(before));
      if (after !== undefined) this.#admit(after);
    });
  }

  run(signal: AbortSignal): Promise<void> {
    return runAll(signal, [
      (stop) => this.#reconciler.run(stop),
      async (stop) => {
        await this.tasks.until(() => true, stop);
        this.#reviewRemembered();
      },
    ]);
  }

  reportedUpTo(assignment: Assignment): number {
    return assignment.desiredState === "forget"
      ? Infinity
      : (this.#taskOf(assignment)?.status.history?.at(-1)?.attempt ?? 0);
  }

  isSettled(assignment: Assignment): boolean {
    const task = this.#taskOf(assignment);
    return (
      assignment.desiredState === "forget" || (task !== undefined && !isActive(task.status.phase))
    );
  }

  /** The tasks on this node as it knows them itself, with or without a server. */
  list(): Task[] {
    const { assignments, clock } = this.#agent;
    const own = assignments
      .list()
      .filter(({ desiredState }) => desiredState !== "forget")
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
    const { assignments, clock } = this.#agent;
    const key = assignmentKey(task);
    const { phase, attempts = 0, history = [], retriesUsed = 0 } = task.status;
    if (assignments.get(key) !== undefined) return this.#review(key);
    if (!isActive(phase)) return;
    // Running here, yet unknown here: one side has been restored from a backup. It is not run again unasked.
    const termination: Termination = {
      succeeded: false,
      reason: "Lost",
      message: "its node has no record of it",
      finishedAt: timestamp(clock),
    };
    const attempt: Assignment["attempt"] =
      phase === "Running"
        ? { number: attempts, state: "ended", termination }
        : { number: attempts + 1, state: "waiting" };
    this.#young.add(key);
    clock.after(FIRST_REPORT_DELAY_MS, () => {
      this.#young.delete(key);
      this.#reconciler.enqueue(keyOf(task.metadata));
    });
    assignments.set(key, {
      key,
      task,
      desiredState: desiredStateFor(task),
      attempt,
      history,
      retriesUsed,
      backoffCount: 0,
      pendingCleanup: [],
      kept: [],
      pendingLogUpload: [],
    });
  }

  /** What was unbound while the agent was down never shows up as a change. It goes before any new task comes. */
  #reviewRemembered(): void {
    if (this.#hasListed) return;
    this.#hasListed = true;
    for (const { key } of this.#agent.assignments.list()) this.#review(key);
  }

  #review(key: string): void {
    const { assignments } = this.#agent;
    const assignment = assignments.get(key);
    if (assignment === undefined) return;
    const task = this.#taskOf(assignment);
    const isNoLongerOurs =
      task === undefined || (!isActive(task.status.phase) && assignment.outcome === undefined);
    const desiredState = isNoLongerOurs ? "forget" : desiredStateFor(task);
    if (DESIRED_STATES.indexOf(desiredState) > DESIRED_STATES.indexOf(assignment.desiredState)) {
      assignments.update(key, () => ({ desiredState }));
    }
    for (const listener of this.onSeen) listener(key);
  }

  async #report(key: string, signal: AbortSignal): Promise<void> {
    const { client, clock, assignments, node } = this.#agent;
    const task = this.tasks.get(key);
    if (task === undefined) return;
    const assignment = assignments.get(assignmentKey(task));
    if (assignment?.desiredState === "forget") return;
    const withoutAssignment = isDeleting(task)
      ? { ...task.status, nodeName: undefined }
      : task.status;
    const status =
      assignment === undefined ? withoutAssignment : statusOf(assignment, task, timestamp(clock));
    if (sameJson(status, task.status)) return;
    if (this.#young.has(assignmentKey(task)) && isActive(status.phase)) return;

    assignments.flush();
    // Forbidden means that it is no longer ours, which the watch is about to say.
    const written = await ignoreErrors(
      ["NotFound", "Forbidden"],
      client.updateStatus(Tasks, task, status, { signal }),
    );
    if (written === undefined) return;
    for (const input of changesIn(status, task.status)) {
      await recordEvent(this.#agent, { component: "agent", host: node.name }, task, input);
    }
    await this.tasks.caughtUp(written, signal);
  }
}

function desiredStateFor(task: Task): DesiredState {
  if (isDeleting(task) || !isCurrent(task)) return "release";
  return isStopRequested(task) ? "stop" : "run";
}

function changesIn(status: TaskStatus, before: TaskStatus): EventInput[] {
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
