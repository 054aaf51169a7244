import { expect, test } from "vitest";
import { didYouMean, formatPath, parsePath } from "./field-error.ts";

const FIELDS = ["envFrom", "env", "resources", "restartPolicy", "retries", "dependsOn", "timeout"];

test.each([
  ["retrys", "retries"],
  ["retry", "retries"],
  ["restart", "restartPolicy"],
  ["environment", "env"],
  ["dependencies", "dependsOn"],
  ["timeoutSeconds", "timeout"],
])("%s is taken for %s", (typed, meant) => {
  expect(didYouMean(typed, FIELDS)).toBe(`; did you mean "${meant}"?`);
});

test.each(["replicas", "results", "deployment", "re"])("%s is taken for nothing", (typed) => {
  expect(didYouMean(typed, FIELDS)).toBe("");
});

test("a path survives being written and read", () => {
  const path = ["spec", "tasks", 0, "env", "a.b", "1"];
  expect(parsePath(formatPath(path))).toEqual(path);
});
