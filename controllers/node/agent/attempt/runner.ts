import { ApiError } from "../../../../api/wire/status.ts";
import { exponential, sleep, timestamp } from "../../../../system/clock.ts";
import { messageOf } from "../../../../system/errors.ts";
import { sameJson } from "../../../../system/json.ts";
import { type Reach, RuntimeDown } from "../../runtime/actions.ts";
import type { Assignment, Cause, Ending, Placed } from "../../state/assignment.ts";
import { Overtaken } from "../../state/ledger.ts";
import type { Outcome, Reconciler } from "../../../loop/reconciler.ts";
import { maskText } from "../output/masking.ts";
import { Obstacle } from "../../runtime/runtime.ts";
import { runtimeFor, unitOf, type Workshop } from "../workshop.ts";
import { endingOf, STOPPED, withResults } from "./ending.ts";
import { Predecessors } from "./predecessors.ts";
import { prepare, startUnits } from "./start.ts";
import { awaitExit, stopCompanions, stopMain } from "./supervise.ts";

/** A task that runs to completion gives up on its image after this many pulls. */
const MAX_PULLS = 3;

/** Takes each attempt from waiting to ended, one idempotent step per pass. */
export class Runner {
  readonly loop: Reconciler;
  readonly #workshop: Workshop;
  readonly #reach: Reach;
  /** By assignment: how often in a row its attempt could not start. */
  readonly #setbacks = new Map<string, number>();
  /** Assignments that wait for others to get out of the way. */
  readonly #queued = new Set<string>();
  readonly #predecessors: Predecessors;

  constructor(workshop: Workshop, reach: Reach) {
    this.#workshop = workshop;
    this.#reach = reach;
    this.loop = workshop.ledger.loop(workshop, (assignment, signal) =>
      this.#step(assignment, signal),
    );
    this.#predecessors = new Predecessors(workshop.ledger, () => {
      for (const key of this.#queued) this.loop.enqueue(key);
    });
  }

  async #step(assignment: Assignment, signal: AbortSignal): Promise<Outcome> {
    const { key, attempt, wish } = assignment;
    this.#queued.delete(key);
    if (attempt.state === "ended" || (attempt.state === "waiting" && wish !== "run"))
      return void this.#setbacks.delete(key);
    if (attempt.state === "running")
      return this.#oversee(assignment, attempt.placed, attempt.kill, signal).catch(
        (error: unknown) => this.#stall(assignment, error, signal),
      );

    const waitMs =
      attempt.state === "waiting"
        ? Date.parse(attempt.notBefore ?? "") - this.#workshop.clock.date()
        : 0;
    if (waitMs > 0) return { againInMs: waitMs };
    if (this.#mustWait(assignment)) return undefined;
    return this.#start(assignment, signal).catch((error: unknown) =>
      this.#setBack(assignment, error, signal),
    );
  }

  /** If so, it says why, and has another pass once that may have changed. */
  #mustWait(assignment: Assignment): boolean {
    const hold =
      assignment.attempt.state === "waiting" ? this.#predecessors.holdOf(assignment) : undefined;
    if (hold === undefined) return false;
    this.#queued.add(assignment.key);
    this.#say(assignment, hold);
    return true;
  }

  async #start(given: Assignment, signal: AbortSignal): Promise<void> {
    const workshop = this.#workshop;
    const { ledger } = workshop;
    const {
      key,
      attempt: { number, state },
    } = given;
    const say = (hold: Cause): void => this.#say(given, hold);
    const running = (placed: Placed): void => {
      this.#setbacks.delete(key);
      ledger.update(key, () => ({
        attempt: {
          number,
          state: "running",
          placed: { address: workshop.node.address, ...placed },
        },
      }));
    };
    const adopted =
      state === "starting" ? await runtimeFor(workshop, given).find(unitOf(given)) : undefined;
    if (adopted !== undefined) return running(adopted);
    if (given.wish !== "run")
      return this.#end(
        given,
        { ...STOPPED, succeeded: false, stopped: true, finishedAt: timestamp(workshop.clock) },
        signal,
      );

    await ledger.whilst(
      key,
      ({ wish }) => wish === "run",
      signal,
      async (bounded) => {
        try {
          const assignment = await prepare(workshop, given, say, bounded);
          bounded.throwIfAborted();
          // Again, with nothing between the check and the claim: another may have started meanwhile.
          if (this.#mustWait(assignment)) return;
          ledger.update(key, () => ({ attempt: { number, state: "starting" } }));
          ledger.flush();
          running(await startUnits(workshop, assignment, say, bounded));
        } catch (error) {
          throw bounded.aborted ? bounded.reason : error;
        }
      },
    );
  }

  /** Ends the attempt if it is hopeless. Otherwise says why it waits, and pauses before the next try. */
  async #setBack(assignment: Assignment, error: unknown, signal: AbortSignal): Promise<Outcome> {
    if (error instanceof Overtaken || signal.aborted) return undefined;
    const { clock, ledger } = this.#workshop;
    const { key, task, wish } = assignment;
    const setbacks = (this.#setbacks.get(key) ?? 0) + 1;
    this.#setbacks.set(key, setbacks);
    const cause = this.#causeOf(assignment, error);
    const fails = error instanceof Obstacle ? error.fails : "wait";
    if (
      fails === "attempt" ||
      fails === "task" ||
      (fails === "pull" && setbacks >= MAX_PULLS && task.spec.restartPolicy !== "Always")
    ) {
      const exitCode = error instanceof Obstacle ? error.exitCode : undefined;
      const final = fails !== "attempt" && task.spec.restartPolicy !== "Always";
      return this.#end(
        assignment,
        { ...cause, exitCode, succeeded: false, final, finishedAt: timestamp(clock) },
        signal,
      );
    }
    this.#say(assignment, cause);
    const pauseMs =
      fails === "pull" ? exponential(setbacks, 1000, 60_000) : exponential(setbacks, 250, 2000);
    await ledger.whilst(
      key,
      (each) => each.wish === wish,
      signal,
      (bounded) => sleep(clock, pauseMs, bounded),
    );
    return { againInMs: 0 };
  }

  async #oversee(
    assignment: Assignment,
    placed: Placed,
    kill: Cause | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const workshop = this.#workshop;
    const { ledger, clock } = workshop;
    const runtime = runtimeFor(workshop, assignment);
    if (assignment.attempt.state === "running" && assignment.attempt.hold !== undefined) {
      await runtime.check();
      this.#say(assignment, undefined);
    }
    const cutShort = kill ?? (assignment.wish === "run" ? undefined : STOPPED);
    const asked = clock.date();
    if (cutShort !== undefined) await stopMain(workshop, this.#reach, assignment, signal);
    const undisturbed = ({ wish, attempt }: Assignment): boolean =>
      cutShort !== undefined ||
      (wish === "run" && attempt.state === "running" && attempt.kill === undefined);
    const exit = await ledger.whilst(assignment.key, undisturbed, signal, (bounded) =>
      (cutShort === undefined
        ? awaitExit(workshop, assignment, bounded)
        : runtime.wait(unitOf(assignment), bounded)
      ).catch((error: unknown) => {
        throw bounded.aborted ? bounded.reason : error;
      }),
    );
    // What had already succeeded, say while the agent was down, was not cut short.
    const byItself = exit.exitCode === 0 && Date.parse(exit.finishedAt) < asked - 1000;
    const ending = endingOf(assignment, placed, exit, byItself ? undefined : cutShort);
    await this.#end(assignment, await withResults(workshop, assignment, ending, signal), signal);
  }

  /** A running attempt that cannot be looked at is unknown, never dead. */
  async #stall(assignment: Assignment, error: unknown, signal: AbortSignal): Promise<Outcome> {
    if (error instanceof Overtaken || signal.aborted) return undefined;
    this.#say(assignment, this.#causeOf(assignment, error));
    await sleep(this.#workshop.clock, 1000, signal);
    return { againInMs: 0 };
  }

  async #end(assignment: Assignment, ending: Ending, signal: AbortSignal): Promise<void> {
    const {
      key,
      attempt: { number },
      task: {
        spec: { cleanup = true },
      },
    } = assignment;
    await stopCompanions(this.#workshop, assignment, signal);
    const keep =
      ending.containerID !== undefined &&
      (cleanup === false || (cleanup === "OnSuccess" && !ending.succeeded));
    this.#workshop.ledger.update(key, ({ unretired }) => ({
      attempt: { number, state: "ended", ending },
      unretired: [...unretired, { number, keep }],
    }));
  }

  #causeOf({ key }: Assignment, error: unknown): Cause {
    const message = maskText(messageOf(error), this.#workshop.ledger.get(key)?.inputs?.masks).slice(
      0,
      1000,
    );
    if (error instanceof Obstacle) return { reason: error.reason, message };
    if (error instanceof RuntimeDown) return { reason: "RuntimeUnavailable", message };
    return { reason: error instanceof ApiError ? "WaitingForServer" : "NodeError", message };
  }

  #say({ key, attempt: { number } }: Assignment, hold: Cause | undefined): void {
    const { ledger } = this.#workshop;
    const attempt = ledger.get(key)?.attempt;
    if (
      attempt === undefined ||
      attempt.state === "ended" ||
      attempt.number !== number ||
      sameJson(attempt.hold, hold)
    )
      return;
    ledger.update(key, () => ({ attempt: { ...attempt, hold } }));
  }
}
