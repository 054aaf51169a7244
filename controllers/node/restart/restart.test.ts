import { describe, expect, test } from "vitest";
import { HISTORY_LENGTH } from "../../../api/objects/task/status.ts";
import { timestamp } from "../../../system/clock.ts";
import {
  assignmentOf,
  KEY,
  runningAttempt,
  startNodeLoop,
} from "../../../test/support/assignments.ts";
import { restartController } from "./restart.ts";

const FAILED = { succeeded: false, reason: "Error", message: "it exited with code 3", exitCode: 3 };
const SUCCEEDED = { succeeded: true, reason: "Completed", message: "", exitCode: 0 };

/** The controller with one assignment. Each action returns that assignment once the controller has answered. */
function controlling(spec, fields = {}) {
  const { clock, assignments } = startNodeLoop(restartController);
  assignments.set(KEY, assignmentOf(spec, fields));
  const after = async (ms) => {
    await clock.advance(ms);
    return assignments.get(KEY);
  };
  const change = (next) => {
    assignments.update(KEY, () => next);
    return after(0);
  };
  return {
    clock,
    after,
    change,
    run: (attempt = {}) => change({ attempt: runningAttempt(clock, attempt) }),
    end(how, lastedMs = 0) {
      const { number } = assignments.get(KEY).attempt;
      const startedAt = new Date(clock.date() - lastedMs).toISOString();
      const termination = { ...how, startedAt, finishedAt: timestamp(clock) };
      return change({ attempt: { number, state: "ended", termination } });
    },
    waitOf: ({ attempt: { notBefore } }) =>
      notBefore === undefined ? 0 : Date.parse(notBefore) - clock.date(),
  };
}

describe("an attempt that has ended", () => {
  test.each([
    ["Completed", SUCCEEDED],
    ["Failed", FAILED],
    ["Stopped", { ...FAILED, stopped: true }],
  ])("settles a task that runs once as %s, and is put on record once", async (outcome, how) => {
    const { end, change } = controlling({});
    await end(how);
    expect(await change({ pullMs: 1 })).toMatchObject({
      outcome,
      attempt: { number: 1, state: "ended" },
      history: [{ attempt: 1, nodeName: "here", exitCode: how.exitCode, reason: how.reason }],
    });
  });

  test("is followed by another until the retries are used up", async () => {
    const { end } = controlling({ retries: 2 });
    const states = [await end(FAILED), await end(FAILED), await end(FAILED)];
    expect(
      states.map(({ attempt, retriesUsed, outcome }) => [attempt.number, retriesUsed, outcome]),
    ).toEqual([
      [2, 1, undefined],
      [3, 2, undefined],
      [3, 2, "Failed"],
    ]);
  });

  test("uses no retry if it succeeded", async () => {
    expect(await controlling({ restartPolicy: "Always" }).end(SUCCEEDED)).toMatchObject({
      attempt: { number: 2, state: "waiting" },
      retriesUsed: 0,
    });
  });

  test("is followed at once, then ever later, and at once again after a long run", async () => {
    const backoff = { initial: "1s", max: "3s", resetAfter: "1m" };
    const { end, waitOf } = controlling({ restartPolicy: "Always", backoff });
    const waits = [];
    for (const lastedMs of [0, 0, 0, 0, 60_000, 0]) waits.push(waitOf(await end(FAILED, lastedMs)));
    expect(waits).toEqual([0, 1000, 2000, 3000, 0, 1000]);
  });

  test("pushes the oldest out of a full history", async () => {
    const { end } = controlling({ restartPolicy: "Always" });
    for (let i = 0; i < HISTORY_LENGTH; i++) await end(FAILED);
    const { history } = await end(FAILED);
    expect([history.length, history[0].attempt]).toEqual([HISTORY_LENGTH, 2]);
  });
});

describe.each(["stop", "release", "forget"])("when the cluster says %s", (desiredState) => {
  test("a running attempt is left to the runner, and none follows it", async () => {
    const { run, change, end } = controlling({ restartPolicy: "Always" });
    await run();
    expect((await change({ desiredState })).outcome).toBeUndefined();
    expect(await end(FAILED)).toMatchObject({ outcome: "Stopped", attempt: { number: 1 } });
  });

  test("an attempt that still waits is not counted", async () => {
    const { change, end } = controlling({ restartPolicy: "Always" });
    await end(FAILED);
    expect(await change({ desiredState })).toMatchObject({
      outcome: "Stopped",
      attempt: { number: 1, state: "ended", termination: { stopped: true } },
      history: [{ attempt: 1 }],
    });
  });
});

describe("a kill is asked for", () => {
  test.each([
    ["its start", 0],
    ["a start under an earlier agent", 20_000],
  ])("when the timeout has passed since %s", async (_, agoMs) => {
    const { run, after } = controlling({ timeout: "30s" });
    await run({ agoMs });
    expect((await after(29_999 - agoMs)).attempt.kill).toBeUndefined();
    expect((await after(1)).attempt.kill).toEqual({
      reason: "Timeout",
      message: "it ran past its timeout of 30s",
    });
  });

  test("by each attempt's own timeout, not the one before's", async () => {
    const { run, after, end } = controlling({ timeout: "30s", retries: 1 });
    await run();
    await after(20_000);
    await end(FAILED);
    await run({ number: 2 });
    expect((await after(29_999)).attempt.kill).toBeUndefined();
    expect((await after(1)).attempt.kill.reason).toBe("Timeout");
  });

  test("by a fatal probe failure, whose cause a later timeout does not replace", async () => {
    const { run, after } = controlling({ timeout: "30s" });
    const cause = { reason: "LivenessProbeFailed", message: "no answer" };
    expect((await run({ health: { lastProbeFailure: cause } })).attempt.kill).toBeUndefined();
    expect((await run({ health: { fatalProbeFailure: cause } })).attempt.kill).toEqual(cause);
    expect((await after(60_000)).attempt.kill).toEqual(cause);
  });
});

describe("a failure to start", () => {
  const failure = (retryClass, count) => ({
    startFailure: { cause: { reason: "ImagePullFailed", message: "no" }, retryClass, count },
  });

  test("is given a time for the next try, which later passes do not put off", async () => {
    const { change, after, clock } = controlling({});
    const next = { kind: "retry", notBefore: new Date(clock.date() + 1000).toISOString() };
    expect((await change(failure("pull", 1))).startFailure.next).toEqual(next);
    await after(500);
    expect((await change({ pullMs: 1 })).startFailure.next).toEqual(next);
  });

  test("is given up when the policy says so", async () => {
    const { startFailure } = await controlling({}).change(failure("pull", 3));
    expect(startFailure.next).toEqual({ kind: "giveUp", final: true });
  });
});
