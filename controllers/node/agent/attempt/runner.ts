import type { Cause } from "../../../../api/objects/reasons.ts";
import { ApiError } from "../../../../api/wire/status.ts";
import { exponential, sleep, timestamp } from "../../../../system/clock.ts";
import { messageOf } from "../../../../system/errors.ts";
import { sameJson } from "../../../../system/json.ts";
import type { Reconciler, Result } from "../../../loop/reconciler.ts";
import { RuntimeDown, type TaskAccess } from "../../runtime/actions.ts";
import { StartError } from "../../runtime/runtime.ts";
import { SupersededError } from "../../state/assignment-store.ts";
import type { Assignment, RunningState, Termination } from "../../state/assignment.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";
import { maskText } from "../output/masking.ts";
import { Predecessors } from "./predecessors.ts";
import { prepare, startContainers } from "./start.ts";
import { awaitExit, stopAuxContainers, stopMain } from "./supervise.ts";
import { STOPPED, terminationOf, withResults } from "./termination.ts";

/** A task that runs to completion gives up on its image after this many pulls. */
const MAX_PULLS = 3;

/** Takes each attempt from waiting to ended, one idempotent step per pass. */
export class Runner {
  readonly loop: Reconciler;
  readonly #agent: AgentContext;
  readonly #access: TaskAccess;
  /** By assignment: how often in a row its attempt could not start. */
  readonly #setbacks = new Map<string, number>();
  /** Assignments that wait for others to get out of the way. */
  readonly #queued = new Set<string>();
  readonly #predecessors: Predecessors;

  constructor(agent: AgentContext, access: TaskAccess) {
    this.#agent = agent;
    this.#access = access;
    this.loop = agent.assignments.loop(agent, (assignment, signal) =>
      this.#step(assignment, signal),
    );
    this.#predecessors = new Predecessors(agent.assignments, () => {
      for (const key of this.#queued) this.loop.enqueue(key);
    });
  }

  async #step(assignment: Assignment, signal: AbortSignal): Promise<Result> {
    const { key, attempt, desiredState } = assignment;
    this.#queued.delete(key);
    if (attempt.state === "ended" || (attempt.state === "waiting" && desiredState !== "run")) {
      return void this.#setbacks.delete(key);
    }
    if (attempt.state === "running") {
      return this.#supervise(assignment, attempt.placed, attempt.kill, signal).catch(
        (error: unknown) => this.#handleRuntimeError(assignment, error, signal),
      );
    }

    const waitMs =
      attempt.state === "waiting"
        ? Date.parse(attempt.notBefore ?? "") - this.#agent.clock.date()
        : 0;
    if (waitMs > 0) return { againInMs: waitMs };
    if (this.#mustWait(assignment)) return undefined;
    return this.#start(assignment, signal).catch((error: unknown) =>
      this.#handleStartError(assignment, error, signal),
    );
  }

  /** If so, it says why, and has another pass once that may have changed. */
  #mustWait(assignment: Assignment): boolean {
    const waitingReason =
      assignment.attempt.state === "waiting" ? this.#predecessors.holdOf(assignment) : undefined;
    if (waitingReason === undefined) return false;
    this.#queued.add(assignment.key);
    this.#setWaitingReason(assignment, waitingReason);
    return true;
  }

  async #start(given: Assignment, signal: AbortSignal): Promise<void> {
    const agent = this.#agent;
    const { assignments } = agent;
    const {
      key,
      attempt: { number, state },
    } = given;
    const say = (waitingReason: Cause): void => this.#setWaitingReason(given, waitingReason);
    const running = (placed: RunningState): void => {
      this.#setbacks.delete(key);
      assignments.update(key, () => ({
        attempt: {
          number,
          state: "running",
          placed: { address: agent.node.address, ...placed },
        },
      }));
    };
    const adopted =
      state === "starting" ? await runtimeFor(agent, given).find(containerRefOf(given)) : undefined;
    if (adopted !== undefined) return running(adopted);
    if (given.desiredState !== "run") {
      return this.#end(
        given,
        { ...STOPPED, succeeded: false, stopped: true, finishedAt: timestamp(agent.clock) },
        signal,
      );
    }

    await assignments.runWhile(
      key,
      ({ desiredState }) => desiredState === "run",
      signal,
      async (bounded) => {
        try {
          const assignment = await prepare(agent, given, say, bounded);
          bounded.throwIfAborted();
          // Again, with nothing between the check and the claim: another may have started meanwhile.
          if (this.#mustWait(assignment)) return;
          assignments.update(key, () => ({ attempt: { number, state: "starting" } }));
          assignments.flush();
          running(await startContainers(agent, assignment, say, bounded));
        } catch (error) {
          throw bounded.aborted ? bounded.reason : error;
        }
      },
    );
  }

  /** Ends the attempt if it is hopeless. Otherwise says why it waits, and pauses before the next try. */
  async #handleStartError(
    assignment: Assignment,
    error: unknown,
    signal: AbortSignal,
  ): Promise<Result> {
    if (error instanceof SupersededError || signal.aborted) return undefined;
    const { clock, assignments } = this.#agent;
    const { key, task, desiredState } = assignment;
    const setbacks = (this.#setbacks.get(key) ?? 0) + 1;
    this.#setbacks.set(key, setbacks);
    const cause = this.#causeOf(assignment, error);
    const retryClass = error instanceof StartError ? error.retryClass : "wait";
    if (
      retryClass === "attempt" ||
      retryClass === "task" ||
      (retryClass === "pull" && setbacks >= MAX_PULLS && task.spec.restartPolicy !== "Always")
    ) {
      const exitCode = error instanceof StartError ? error.exitCode : undefined;
      const final = retryClass !== "attempt" && task.spec.restartPolicy !== "Always";
      return this.#end(
        assignment,
        { ...cause, exitCode, succeeded: false, final, finishedAt: timestamp(clock) },
        signal,
      );
    }
    this.#setWaitingReason(assignment, cause);
    const pauseMs =
      retryClass === "pull"
        ? exponential(setbacks, 1000, 60_000)
        : exponential(setbacks, 250, 2000);
    await assignments.runWhile(
      key,
      (each) => each.desiredState === desiredState,
      signal,
      (bounded) => sleep(clock, pauseMs, bounded),
    );
    return { againInMs: 0 };
  }

  async #supervise(
    assignment: Assignment,
    placed: RunningState,
    kill: Cause | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const agent = this.#agent;
    const { assignments, clock } = agent;
    const runtime = runtimeFor(agent, assignment);
    if (assignment.attempt.state === "running" && assignment.attempt.waitingReason !== undefined) {
      await runtime.check();
      this.#setWaitingReason(assignment, undefined);
    }
    const cutShort = kill ?? (assignment.desiredState === "run" ? undefined : STOPPED);
    const asked = clock.date();
    if (cutShort !== undefined) await stopMain(agent, this.#access, assignment, signal);
    const undisturbed = ({ desiredState, attempt }: Assignment): boolean =>
      cutShort !== undefined ||
      (desiredState === "run" && attempt.state === "running" && attempt.kill === undefined);
    const exit = await assignments.runWhile(assignment.key, undisturbed, signal, (bounded) =>
      (cutShort === undefined
        ? awaitExit(agent, assignment, bounded)
        : runtime.wait(containerRefOf(assignment), bounded)
      ).catch((error: unknown) => {
        throw bounded.aborted ? bounded.reason : error;
      }),
    );
    // What had already succeeded, say while the agent was down, was not cut short.
    const byItself = exit.exitCode === 0 && Date.parse(exit.finishedAt) < asked - 1000;
    const termination = terminationOf(assignment, placed, exit, byItself ? undefined : cutShort);
    await this.#end(assignment, await withResults(agent, assignment, termination, signal), signal);
  }

  /** A running attempt that cannot be looked at is unknown, never dead. */
  async #handleRuntimeError(
    assignment: Assignment,
    error: unknown,
    signal: AbortSignal,
  ): Promise<Result> {
    if (error instanceof SupersededError || signal.aborted) return undefined;
    this.#setWaitingReason(assignment, this.#causeOf(assignment, error));
    await sleep(this.#agent.clock, 1000, signal);
    return { againInMs: 0 };
  }

  async #end(assignment: Assignment, termination: Termination, signal: AbortSignal): Promise<void> {
    const {
      key,
      attempt: { number },
      task: {
        spec: { cleanup = true },
      },
    } = assignment;
    await stopAuxContainers(this.#agent, assignment, signal);
    const keep =
      termination.containerID !== undefined &&
      (cleanup === false || (cleanup === "OnSuccess" && !termination.succeeded));
    this.#agent.assignments.update(key, ({ pendingCleanup }) => ({
      attempt: { number, state: "ended", termination },
      pendingCleanup: [...pendingCleanup, { number, keep }],
    }));
  }

  #causeOf({ key }: Assignment, error: unknown): Cause {
    const message = maskText(
      messageOf(error),
      this.#agent.assignments.get(key)?.inputs?.masks,
    ).slice(0, 1000);
    if (error instanceof StartError) {
      return { reason: error.reason, message, details: error.details };
    }
    if (error instanceof RuntimeDown) return { reason: "RuntimeUnavailable", message };
    return { reason: error instanceof ApiError ? "WaitingForServer" : "NodeError", message };
  }

  #setWaitingReason(
    { key, attempt: { number } }: Assignment,
    waitingReason: Cause | undefined,
  ): void {
    const { assignments } = this.#agent;
    const attempt = assignments.get(key)?.attempt;
    if (
      attempt === undefined ||
      attempt.state === "ended" ||
      attempt.number !== number ||
      sameJson(attempt.waitingReason, waitingReason)
    ) {
      return;
    }
    assignments.update(key, () => ({ attempt: { ...attempt, waitingReason } }));
  }
}
