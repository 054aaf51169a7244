import { describe, expect, test } from "vitest";
import { aborted } from "../../../system/lifetime.ts";
import { assignmentOf, KEY, startNodeLoop } from "../../../test/support/assignments.ts";
import { AssignmentStore, SupersededError } from "./assignment-store.ts";

const { signal } = new AbortController();
const wanted = ({ desiredState }) => desiredState === "run";

/** A store over a disk that begins with `saved`, and notes each write. */
function storeOf(...saved) {
  const disk = { writes: [], full: false };
  const store = new AssignmentStore({
    load: () => saved,
    save(changes) {
      if (disk.full) throw new Error("no space");
      disk.writes.push(Object.fromEntries(changes));
    },
  });
  return { store, disk };
}

test("changes reach the disk only at a flush, in one write, and only once", () => {
  const { store, disk } = storeOf(assignmentOf(), assignmentOf({}, { key: "old" }));
  store.update(KEY, () => ({ retriesUsed: 1 }));
  store.update(KEY, ({ retriesUsed }) => ({ retriesUsed: retriesUsed + 1 }));
  store.set("old", undefined);
  expect(disk.writes).toEqual([]);
  store.flush();
  store.flush();
  expect(disk.writes).toStrictEqual([
    { [KEY]: assignmentOf({}, { retriesUsed: 2 }), old: undefined },
  ]);
});

test("what a failed flush could not save is saved by the next", () => {
  const { store, disk } = storeOf();
  store.set(KEY, assignmentOf());
  disk.full = true;
  expect(() => store.flush()).toThrow("no space");
  disk.full = false;
  store.flush();
  expect(disk.writes).toEqual([{ [KEY]: assignmentOf() }]);
});

test("an update does not bring back an assignment that has gone", () => {
  const { store } = storeOf(assignmentOf());
  store.set(KEY, undefined);
  store.update(KEY, () => ({ retriesUsed: 1 }));
  expect(store.list()).toEqual([]);
});

test("a task that was bound twice is found by its latest binding", () => {
  const { store } = storeOf(assignmentOf());
  store.set("uid.2", assignmentOf({}, { key: "uid.2" }));
  expect([store.ofTask("uid").key, store.ofTask("other")]).toEqual(["uid.2", undefined]);
});

test("handlers are told what an assignment is and was", () => {
  const { store } = storeOf();
  const told = [];
  store.onChange((after, before) => told.push([before?.desiredState, after?.desiredState]));
  store.set(KEY, assignmentOf());
  store.update(KEY, () => ({ desiredState: "forget" }));
  store.set(KEY, undefined);
  expect(told).toEqual([
    [undefined, "run"],
    ["run", "forget"],
    ["forget", undefined],
  ]);
});

test.each([
  ["reaches it while it runs", { number: 1, state: "running" }, { reason: "Timeout" }],
  ["is dropped once it has ended", { number: 1, state: "ended" }, undefined],
  ["does not reach the next", { number: 2, state: "running" }, undefined],
])("an amendment to an attempt %s", (_, attempt, kill) => {
  const { store } = storeOf(assignmentOf({}, { attempt }));
  store.amendRunning(KEY, 1, { kill: { reason: "Timeout" } });
  expect(store.get(KEY).attempt).toEqual({ ...attempt, kill });
});

describe("work under a condition", () => {
  const reasonOf = (stop) => aborted(stop).then(() => stop.reason);

  test.each([
    ["stops holding", assignmentOf({}, { desiredState: "stop" })],
    ["loses its assignment", undefined],
  ])("is aborted when that %s, and not by other changes", async (_, next) => {
    const { store } = storeOf(assignmentOf());
    const reason = await store.runWhile(KEY, wanted, signal, (stop) => {
      store.update(KEY, () => ({ retriesUsed: 1 }));
      store.set("other", undefined);
      expect(stop.aborted).toBe(false);
      store.set(KEY, next);
      return reasonOf(stop);
    });
    expect(reason).toBeInstanceOf(SupersededError);
  });

  test("begins aborted if that does not hold", async () => {
    const { store } = storeOf(assignmentOf({}, { desiredState: "stop" }));
    expect(await store.runWhile(KEY, wanted, signal, reasonOf)).toBeInstanceOf(SupersededError);
  });
});

test("a loop sees what was there before it, and a pass that is overtaken is followed at once", async () => {
  const seen = [];
  const { clock, assignments } = startNodeLoop((parts) => {
    const store = parts.assignments;
    store.set(KEY, assignmentOf());
    const loop = store.loop(parts, async (assignment, stop) => {
      seen.push(assignment.desiredState);
      if (!wanted(assignment)) return;
      await store.runWhile(KEY, wanted, stop, async (bounded) => {
        await aborted(bounded);
        bounded.throwIfAborted();
      });
    });
    return (stop) => loop.run(stop);
  });
  await clock.advance(0);
  assignments.update(KEY, () => ({ desiredState: "stop" }));
  await clock.advance(0);
  expect(seen).toEqual(["run", "stop"]);
  await clock.advance(60_000);
  expect(seen).toEqual(["run", "stop"]);
});
