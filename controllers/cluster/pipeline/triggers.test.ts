import { expect, test } from "vitest";
import { trigger } from "./triggers.ts";

/** Looks at a nightly pipeline at each of `times`, as the controller would. */
function lookAt(times, spec = {}) {
  let pipeline = {
    metadata: { name: "nightly", generation: 1 },
    spec: { schedule: "0 3 * * *", tasks: [], ...spec },
    status: {},
  };
  const passed = [];
  for (const time of times) {
    const { status, passedOver } = trigger(pipeline, [], Date.parse(`2027-01-${time}Z`));
    pipeline = { ...pipeline, status };
    passed.push(...passedOver);
  }
  return {
    runs: pipeline.status.requests?.length ?? 0,
    next: pipeline.status.nextRunAt?.slice(8, 16),
    passed,
  };
}

test("a due time makes one Run, however often it is looked at", () => {
  expect(lookAt(["01T00:00", "01T02:59"])).toEqual({ runs: 0, next: "01T03:00", passed: [] });
  expect(lookAt(["01T00:00", "01T03:00", "01T03:00", "01T09:00"])).toEqual({
    runs: 1,
    next: "02T03:00",
    passed: [],
  });
});

test("a clock that is set back makes no second Run", () => {
  expect(lookAt(["01T00:00", "01T03:00", "01T02:00", "01T03:00"]).runs).toBe(1);
});

test("a week of downtime makes one Run", () => {
  expect(lookAt(["01T00:00", "08T12:00", "08T12:01"])).toEqual({
    runs: 1,
    next: "09T03:00",
    passed: [],
  });
});

test("or none, beyond the catchUp, and says so", () => {
  expect(lookAt(["01T00:00", "08T12:00"], { catchUp: "1h" })).toEqual({
    runs: 0,
    next: "09T03:00",
    passed: [expect.stringContaining("catchUp")],
  });
});

test("a suspended schedule makes none", () => {
  expect(lookAt(["01T00:00", "02T12:00"], { suspend: true })).toEqual({
    runs: 0,
    next: undefined,
    passed: [],
  });
});
