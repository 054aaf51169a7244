// One attempt's life: start, supervision, termination and clean-up.

import type { Cause } from "../../../../api/objects/reasons.ts";
import { cleanupOf } from "../../../../api/objects/task/accessors.ts";
import { ApiError } from "../../../../api/wire/status.ts";
import { sleep, timestamp } from "../../../../system/clock.ts";
import { messageOf } from "../../../../system/errors.ts";
import { sameJson } from "../../../../system/json.ts";
import type { Reconciler, Result } from "../../../loop/reconciler.ts";
import { RuntimeDown, type TaskAccess } from "../../runtime/actions.ts";
import { StartError } from "../../runtime/runtime.ts";
import { SupersededError } from "../../state/assignment-store.ts";
import type { Assignment, RunningState, Termination } from "../../state/assignment.ts";
import { returnCaches } from "../cache-upkeep.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";
import { maskText } from "../output/masking.ts";
import { reusedResult } from "../reuse/reuse.ts";
import { Predecessors } from "./predecessors.ts";
import { prepare, startContainers } from "./start.ts";
import { awaitExit, stopAuxContainers, stopMain } from "./supervise.ts";
import { STOPPED, terminationOf, withResults } from "./termination.ts";

/** Takes each attempt from waiting to ended, one idempotent step per pass. */
export class Runner {
  readonly loop: Reconciler;
  readonly #agent: AgentContext;
  readonly #access: TaskAccess;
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
    const { key, attempt, desiredState, startFailure } = assignment;
    this.#queued.delete(key);
    if (attempt.state === "ended") return undefined;
    if (attempt.state === "waiting" && desiredState !== "run") return undefined;
    if (attempt.state === "running") {
      return this.#supervise(assignment, attempt.placed, attempt.kill, signal).catch(
        (error: unknown) => this.#handleRuntimeError(assignment, error, signal),
      );
    }

    if (startFailure !== undefined) {
      const { cause, exitCode, next } = startFailure;
      // The restart controller's decision requeues us.
      if (next === undefined) return undefined;
      if (next.kind === "giveUp") {
        const finishedAt = timestamp(this.#agent.clock);
        const termination = { ...cause, exitCode, succeeded: false, final: next.final, finishedAt };
        return this.#end(assignment, termination, signal);
      }
    }
    const notBefore = notBeforeOf(assignment);
    const waitMs = notBefore === undefined ? 0 : Date.parse(notBefore) - this.#agent.clock.date();
    if (waitMs > 0) {
      if (startFailure !== undefined) this.#setWaitingReason(assignment, startFailure.cause);
      return { againInMs: waitMs };
    }
    if (this.#mustWait(assignment)) return undefined;
    return this.#start(assignment, signal).catch((error: unknown) =>
      this.#recordStartFailure(assignment, error, signal),
    );
  }

  /** If so, it says why, and has another pass once that may have changed. */
  #mustWait(assignment: Assignment): boolean {
    const waitingReason =
      assignment.attempt.state === "waiting" && assignment.task.spec.preflight === undefined
        ? this.#predecessors.holdOf(assignment)
        : undefined;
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
    const setWaitingReason = (waitingReason: Cause): void =>
      this.#setWaitingReason(given, waitingReason);
    const running = (placed: RunningState): void => {
      assignments.update(key, () => ({
        startFailure: undefined,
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
          const assignment = await prepare(agent, given, setWaitingReason, bounded);
          bounded.throwIfAborted();
          if (assignment.task.spec.preflight !== undefined) {
            const finishedAt = timestamp(agent.clock);
            return await this.#end(
              assignment,
              { succeeded: true, reason: "Completed", message: "it can start", finishedAt },
              signal,
            );
          }
          const reused = await reusedResult(agent, assignment, bounded);
          if (reused !== undefined) return await this.#end(assignment, reused, signal);
          // Again, with nothing between the check and the claim: another may have started meanwhile.
          if (this.#mustWait(assignment)) return;
          assignments.update(key, () => ({ attempt: { number, state: "starting" } }));
          assignments.flush();
          running(await startContainers(agent, assignment, setWaitingReason, bounded));
        } catch (error) {
          throw bounded.aborted ? bounded.reason : error;
        }
      },
    );
  }

  #recordStartFailure(assignment: Assignment, error: unknown, signal: AbortSignal): void {
    if (error instanceof SupersededError || signal.aborted) return;
    const known = error instanceof StartError ? error : undefined;
    this.#agent.assignments.update(assignment.key, ({ startFailure }) => ({
      startFailure: {
        cause: this.#causeOf(assignment, error),
        retryClass: known?.retryClass ?? "wait",
        exitCode: known?.exitCode,
        count: (startFailure?.count ?? 0) + 1,
      },
    }));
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
    } = assignment;
    const cleanup = cleanupOf(assignment.task.spec);
    await stopAuxContainers(this.#agent, assignment, signal);
    await returnCaches(this.#agent, assignment);
    const keep =
      termination.containerID !== undefined &&
      (cleanup === false || (cleanup === "OnSuccess" && !termination.succeeded));
    this.#agent.assignments.update(key, ({ pendingCleanup }) => ({
      attempt: { number, state: "ended", termination },
      startFailure: undefined,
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

/** When its back-off ends, if it has one. A stop does not wait for the next pull. */
function notBeforeOf({ attempt, startFailure, desiredState }: Assignment): string | undefined {
  if (startFailure?.next?.kind !== "retry") {
    return attempt.state === "waiting" ? attempt.notBefore : undefined;
  }
  const isMoot = desiredState !== "run" && startFailure.retryClass === "pull";
  return isMoot ? undefined : startFailure.next.notBefore;
}
