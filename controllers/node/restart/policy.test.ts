import { expect, test } from "vitest";
import { afterStartFailure, afterTermination } from "./policy.ts";

const lasting = (ms, more = {}) => ({
  startedAt: new Date(0).toISOString(),
  finishedAt: new Date(ms).toISOString(),
  succeeded: false,
  ...more,
});

test.each([
  [{}, {}, 0, "Failed"],
  [{ retries: 2 }, {}, 1, "restart"],
  [{ retries: 2 }, {}, 2, "Failed"],
  [{ retries: 2 }, { succeeded: true }, 0, "Completed"],
  [{ restartPolicy: "OnFailure" }, {}, 1000, "restart"],
  [{ restartPolicy: "Always" }, { succeeded: true }, 0, "restart"],
  [{ restartPolicy: "Always" }, { stopped: true }, 0, "Stopped"],
  [{ restartPolicy: "Always" }, { final: true }, 0, "Failed"],
])("%j, ending %j with %i retries used: %s", (spec, termination, retriesUsed, wanted) => {
  const next = afterTermination(spec, lasting(10, termination), { retriesUsed, backoffCount: 0 });
  expect(next.phase ?? next.kind).toBe(wanted);
});

test("the first restart is immediate, later ones back off to the limit, and a healthy spell starts afresh", () => {
  const spec = { restartPolicy: "Always", backoff: { initial: "1s", max: "5s", resetAfter: "1m" } };
  let backoffCount = 0;
  const waits = [10, 10, 10, 10, 10, 60_000, 10].map((ms) => {
    const next = afterTermination(spec, lasting(ms), { retriesUsed: 0, backoffCount });
    ({ backoffCount } = next);
    return next.afterMs;
  });
  expect(waits).toEqual([0, 1000, 2000, 4000, 5000, 0, 1000]);
});

test.each([
  ["wait", "Never", 1, { kind: "retry", notBefore: "1970-01-01T00:00:00.250Z" }],
  ["wait", "Never", 50, { kind: "retry", notBefore: "1970-01-01T00:00:02.000Z" }],
  ["pull", "Never", 2, { kind: "retry", notBefore: "1970-01-01T00:00:02.000Z" }],
  ["pull", "OnFailure", 3, { kind: "giveUp", final: true }],
  ["pull", "Always", 50, { kind: "retry", notBefore: "1970-01-01T00:01:00.000Z" }],
  ["attempt", "OnFailure", 1, { kind: "giveUp", final: false }],
  ["task", "OnFailure", 1, { kind: "giveUp", final: true }],
  ["task", "Always", 1, { kind: "giveUp", final: false }],
])("a start that fails as %s under %s, %i times", (retryClass, restartPolicy, count, next) => {
  expect(afterStartFailure({ restartPolicy }, { retryClass, count }, 0)).toEqual(next);
});
