import { PassThrough } from "node:stream";
import { describe, expect, test } from "vitest";
import {
  assignmentOf,
  KEY,
  runningAttempt,
  startNodeLoop,
} from "../../../test/support/assignments.ts";
import { RuntimeDown } from "../runtime/actions.ts";
import { prober } from "./prober.ts";

const PASS = { exitCode: 0, output: "" };
const FAIL = { exitCode: 1, output: "not now" };

/** A probe that runs the command `name`, by default each second. */
const probe = (name, fields = {}) => ({ exec: { command: [name] }, periodSeconds: 1, ...fields });

/** Probes a running task. A command gives what `answers` then has under its name, and hangs if that is nothing. */
function probing(spec, answers, attempt = {}, metadata = {}) {
  const tries = [];
  const runtime = { down: false };
  const confirm = async () => {
    if (runtime.down) throw new RuntimeDown("the engine is away");
  };
  const access = {
    confirm,
    connect: async (_assignment, port) =>
      answers[port] ?? Promise.reject(new Error("connection refused")),
    async run(_assignment, { command: [name] }, signal) {
      tries.push({ name, at: clock.now() });
      await confirm();
      return (
        answers[name] ??
        new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)))
      );
    },
  };
  const { clock, assignments } = startNodeLoop((parts) => prober({ ...parts, access }));
  const assignment = assignmentOf(spec, { attempt: runningAttempt(clock, attempt) });
  Object.assign(assignment.task.metadata, metadata);
  assignments.set(KEY, assignment);
  return {
    clock,
    assignments,
    runtime,
    timesOf: (name) => tries.filter((each) => each.name === name).map(({ at }) => at),
    /** The health once the clock reads `ms`. */
    async healthAt(ms) {
      await clock.advance(ms - clock.now());
      return assignments.get(KEY).attempt.health;
    },
  };
}

test("a task without probes is given no health", async () => {
  expect(await probing({}, {}).healthAt(60_000)).toBeUndefined();
});

describe("a task that routes lead to", () => {
  const annotations = { "orchctl.dev/routed-ports": "80,81" };

  test.each([
    ["with", { readinessProbe: probe("ready") }],
    ["without", {}],
  ])("is ready once it has opened each of their ports, %s a probe", async (_, spec) => {
    const answers = { ready: PASS, 80: new PassThrough() };
    const { healthAt } = probing(spec, answers, {}, { annotations });
    expect(await healthAt(60_000)).toMatchObject({
      ready: false,
      lastProbeFailure: { message: expect.stringContaining("has not opened port 81") },
    });
    answers[81] = new PassThrough();
    expect(await healthAt(61_000)).toEqual({ started: true, ready: true });
  });

  test("is not held to them when it restarts long after its Release", async () => {
    const metadata = { annotations, creationTimestamp: "2000-01-01T00:00:00Z" };
    const { healthAt } = probing({ readinessProbe: probe("ready") }, { ready: PASS }, {}, metadata);
    expect(await healthAt(1000)).toEqual({ started: true, ready: true });
  });
});

describe("readiness", () => {
  test("is tried ever less eagerly until it first passes, and then once a period", async () => {
    const answers = { ready: FAIL };
    const { healthAt, timesOf } = probing(
      { readinessProbe: probe("ready", { periodSeconds: 10 }) },
      answers,
    );
    expect(await healthAt(3000)).toMatchObject({
      ready: false,
      lastProbeFailure: { reason: "NotReady", message: expect.stringContaining("1: not now") },
    });
    answers.ready = PASS;
    expect(await healthAt(4000)).toEqual({ started: true, ready: true });
    answers.ready = FAIL;
    await healthAt(30_000);
    expect(timesOf("ready")).toEqual([0, 100, 300, 700, 1500, 2500, 3500, 13_500, 23_500]);
  });

  test("needs successThreshold passes in a row", async () => {
    const { healthAt } = probing(
      { readinessProbe: probe("ready", { successThreshold: 3 }) },
      { ready: PASS },
    );
    expect((await healthAt(1999)).ready).toBe(false);
    expect((await healthAt(2000)).ready).toBe(true);
  });

  test("is lost only by failureThreshold failures in a row, which are never fatal", async () => {
    const answers = {};
    const { healthAt } = probing(
      { readinessProbe: probe("ready", { failureThreshold: 2 }) },
      answers,
    );
    const seen = [];
    for (const [second, answer] of [PASS, FAIL, PASS, FAIL, FAIL, FAIL, PASS].entries()) {
      answers.ready = answer;
      seen.push(await healthAt(second * 1000));
    }
    expect(seen.map(({ ready }) => ready)).toEqual([true, true, true, true, false, false, true]);
    expect(seen.filter(({ fatalProbeFailure }) => fatalProbeFailure)).toEqual([]);
  });

  test("records an answer that keeps changing at most every two seconds", async () => {
    let count = 0;
    const answers = {
      get ready() {
        return { exitCode: 1, output: `try ${++count}` };
      },
    };
    const { healthAt, assignments, clock } = probing(
      { readinessProbe: probe("ready", { periodSeconds: 0.1 }) },
      answers,
    );
    await healthAt(0);
    const writes = [];
    assignments.onChange(() => writes.push(clock.now()));
    await healthAt(5000);
    expect(writes).toEqual([2000, 4000]);
  });
});

describe("a start-up probe", () => {
  const spec = {
    startupProbe: probe("start", { failureThreshold: 5 }),
    livenessProbe: probe("live", { failureThreshold: 1 }),
  };

  test("holds the others back until it passes, and is then not tried again", async () => {
    const answers = { start: FAIL, live: PASS };
    const { healthAt, timesOf } = probing(spec, answers);
    expect(await healthAt(1500)).toMatchObject({
      started: false,
      ready: false,
      lastProbeFailure: { reason: "Starting" },
    });
    answers.start = PASS;
    expect(await healthAt(4000)).toEqual({ started: true, ready: true });
    expect(timesOf("start")).toEqual([0, 1000, 2000]);
    expect(timesOf("live")).toEqual([2000, 3000, 4000]);
  });

  test("is fatal at its threshold, and nothing is tried after that", async () => {
    const { healthAt, timesOf } = probing(spec, { start: FAIL, live: PASS });
    expect((await healthAt(3999)).fatalProbeFailure).toBeUndefined();
    expect((await healthAt(60_000)).fatalProbeFailure.reason).toBe("StartupProbeFailed");
    expect([timesOf("start").length, timesOf("live")]).toEqual([5, []]);
  });

  test("is not repeated for an attempt that had started under an earlier agent", async () => {
    const health = { started: true, ready: true };
    const { healthAt, timesOf } = probing(spec, { start: FAIL, live: PASS }, { health });
    expect(await healthAt(10_000)).toEqual(health);
    expect(timesOf("start")).toEqual([]);
  });
});

describe("liveness", () => {
  test("is fatal at its threshold, but the kill is left to another", async () => {
    const { healthAt, assignments } = probing({ livenessProbe: probe("live") }, { live: FAIL });
    expect((await healthAt(1999)).fatalProbeFailure).toBeUndefined();
    expect((await healthAt(2000)).fatalProbeFailure).toEqual({
      reason: "LivenessProbeFailed",
      message: "the liveness probe failed: its command: exit code 1: not now",
    });
    expect(assignments.get(KEY).attempt.kill).toBeUndefined();
  });

  test("fails when no answer comes within the timeout", async () => {
    const livenessProbe = probe("live", { timeoutSeconds: 5, failureThreshold: 1 });
    const { healthAt } = probing({ livenessProbe }, {});
    expect((await healthAt(4999)).fatalProbeFailure).toBeUndefined();
    expect((await healthAt(5000)).fatalProbeFailure.message).toContain("no answer within 5s");
  });
});

test.each([
  ["has just started", 0, 10_000],
  ["started 4 seconds ago", 4000, 6000],
  ["started long ago", 60_000, 0],
  ["starts in the future, by a clock that was set back", -60_000, 10_000],
])("the initial delay counts from the start of an attempt that %s", async (_, agoMs, firstAt) => {
  const livenessProbe = probe("live", { initialDelaySeconds: 10 });
  const { healthAt, timesOf } = probing({ livenessProbe }, { live: PASS }, { agoMs });
  await healthAt(20_000);
  expect(timesOf("live")[0]).toBe(firstAt);
});

describe("while the runtime is down", () => {
  const health = { started: true, ready: true };

  test("a command that cannot be run counts neither way, and probing resumes afterwards", async () => {
    const spec = { readinessProbe: probe("check"), livenessProbe: probe("check") };
    const { healthAt, runtime } = probing(spec, { check: FAIL }, { health });
    runtime.down = true;
    expect(await healthAt(60_000)).toEqual(health);
    runtime.down = false;
    expect((await healthAt(63_000)).fatalProbeFailure.reason).toBe("LivenessProbeFailed");
  });

  test("a port that does not answer costs a task its readiness, but not its life", async () => {
    const onPort = { tcpSocket: { port: 80 }, periodSeconds: 1 };
    const spec = { readinessProbe: { ...onPort }, livenessProbe: { ...onPort } };
    const { healthAt, runtime } = probing(spec, {}, { health });
    runtime.down = true;
    const { ready, fatalProbeFailure } = await healthAt(60_000);
    expect([ready, fatalProbeFailure]).toEqual([false, undefined]);
  });
});

test.each([
  ["is asked to stop", () => ({ desiredState: "stop" })],
  ["is being killed", ({ attempt }) => ({ attempt: { ...attempt, kill: { reason: "Timeout" } } })],
  ["has ended", () => ({ attempt: { number: 1, state: "ended", termination: {} } })],
])("probing stops once the attempt %s", async (_, change) => {
  const { healthAt, timesOf, assignments } = probing(
    { livenessProbe: probe("live") },
    { live: PASS },
  );
  await healthAt(1500);
  assignments.update(KEY, change);
  await healthAt(60_000);
  expect(timesOf("live")).toEqual([0, 1000]);
});

test("the next attempt inherits no failures", async () => {
  const { healthAt, assignments, clock } = probing(
    { livenessProbe: probe("live") },
    { live: FAIL },
  );
  await healthAt(1500);
  assignments.update(KEY, () => ({ attempt: runningAttempt(clock, { number: 2 }) }));
  expect((await healthAt(3499)).fatalProbeFailure).toBeUndefined();
  expect((await healthAt(3500)).fatalProbeFailure).toBeDefined();
});
