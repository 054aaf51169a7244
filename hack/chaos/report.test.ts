import { expect, test } from "vitest";
import { explain } from "./report.ts";

const OUTAGES = [
  { fault: "cut the network", place: "h1", from: 10, to: 20 },
  { fault: "kill the server", place: "h2", from: 30, to: 40 },
];

test.each([
  ["request", 15, 0],
  ["request", 25, 1],
  ["request", 35, 1],
  ["Run", 35, 0],
  ["Run", 25, 1],
])("a %s that fails at %d makes %d violations", (what, at, count) => {
  expect(explain([{ what, cause: "", from: at, to: at }], OUTAGES).violations).toHaveLength(count);
});
