import { expect, test } from "vitest";
import { Liveness } from "./liveness.ts";

const NODES = ["a", "b", "c"];

/** Looks once a second from `from` to `to`, hearing only `heard`. The grace is 8 s. */
function listen(liveness, heard, from, to) {
  for (let second = from; second <= to; second++) {
    liveness.observe(
      NODES,
      heard.map((node) => ({ node, silentMs: 0 })),
      second * 1000,
    );
  }
  return liveness.isLost(NODES);
}

test("one silent node is given up after its grace", () => {
  const liveness = new Liveness(8000);
  expect([listen(liveness, ["a", "b"], 0, 7), listen(liveness, ["a", "b"], 8, 8)]).toEqual([
    [],
    ["c"],
  ]);
});

test("most nodes at once get four graces", () => {
  const liveness = new Liveness(8000);
  expect([listen(liveness, ["a"], 0, 31), listen(liveness, ["a"], 32, 32)]).toEqual([
    [],
    ["b", "c"],
  ]);
});

test("time in which we were not listening is nobody's silence", () => {
  const liveness = new Liveness(8000);
  listen(liveness, ["a", "b"], 0, 7);
  expect(listen(liveness, ["a", "b"], 100, 107)).toEqual([]);
});
