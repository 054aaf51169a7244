import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { holds } from "../../../test/support/property.ts";
import { planRollout } from "./plan.ts";

const taskIn = (slot, revision, ready) => ({
  metadata: {
    name: `${slot}-${revision}`,
    generation: 1,
    labels: { [Label.slot]: slot, [Label.revision]: revision },
  },
  spec: {},
  status: { phase: "Running", ready, startedAt: "now", observedGeneration: 1 },
});

const onSilentNode = (task) => ({ ...task, status: { ...task.status, reason: "NodeLost" } });

test("a rollout ends, and stays within its surge and its unavailability whatever order tasks get ready in", () =>
  holds(
    fc.property(
      fc.integer({ min: 1, max: 8 }),
      fc.nat(3),
      fc.nat(3),
      fc.infiniteStream(fc.nat()),
      (count, maxSurge, maxUnavailable, luck) => {
        fc.pre(maxSurge + maxUnavailable > 0);
        const slots = Array.from({ length: count }, (_, i) => String(i));
        let tasks = slots.map((slot) => taskIn(slot, "old", true));
        for (let step = 0; step < 3 * count; step++) {
          const { create, remove } = planRollout(
            slots,
            tasks,
            "new",
            { maxSurge, maxUnavailable },
            { notYetStable: new Set(), canStart: () => true },
          );
          tasks = [
            ...tasks.filter((task) => !remove.includes(task)),
            ...create.map(({ slot }) => taskIn(slot, "new", false)),
          ];
          const starting = tasks.filter(({ status }) => !status.ready);
          expect(tasks.length).toBeLessThanOrEqual(count + maxSurge);
          expect(tasks.length - starting.length).toBeGreaterThanOrEqual(count - maxUnavailable);
          if (starting.length > 0) {
            starting[luck.next().value % starting.length].status.ready = true;
          }
        }
        expect(tasks.map(({ metadata }) => metadata.name).toSorted()).toEqual(
          slots.map((slot) => `${slot}-new`),
        );
      },
    ),
  ));

describe.each([
  ["Recreate", { recreate: true, exclusive: true, maxSurge: 0, maxUnavailable: 1 }, ["0", "1"]],
  ["no surge", { exclusive: true, maxSurge: 0, maxUnavailable: 1 }, ["0"]],
])("with %s", (_, strategy, first) => {
  const plan = (tasks, canStart) =>
    planRollout(["0", "1"], tasks, "new", strategy, {
      notYetStable: new Set(),
      canStart: () => canStart,
    });
  const old = (ready) => ["0", "1"].map((slot) => taskIn(slot, "old", ready));

  test("a working task stays until a preflight has passed", () => {
    const { remove, create, preflight } = plan(old(true), false);
    expect([remove, create, preflight.map(({ slot }) => slot)]).toEqual([[], [], first]);
    expect(plan(old(true), true).remove.map(({ metadata }) => metadata.name)).toEqual(
      first.map((slot) => `${slot}-old`),
    );
  });

  test("so does one whose node is silent", () => {
    const silent = old(false).map(onSilentNode);
    expect(plan(silent, false)).toMatchObject({ remove: [], preflight: [{}, {}] });
    expect(plan(silent, true).remove).toEqual(silent);
  });

  test("a task that does not work is not waited for", () => {
    expect(plan(old(false), false)).toMatchObject({ remove: [{}, {}], preflight: [] });
  });
});

describe("an old task that is not ready", () => {
  const madeAt = (creationTimestamp, task) => ({
    ...task,
    metadata: { ...task.metadata, creationTimestamp },
  });
  const old = madeAt("1", taskIn("0", "old", false));
  const successor = (ready) => madeAt("2", taskIn("0", "new", ready));
  const plan = (revision, ...tasks) =>
    planRollout(
      ["0"],
      tasks,
      revision,
      { maxSurge: 1, maxUnavailable: 0 },
      { notYetStable: new Set(), canStart: () => true },
    );

  test("stays while it hands over, until its successor is ready", () => {
    expect(plan("new", old, successor(false)).remove).toEqual([]);
    expect(plan("new", old, successor(true)).remove).toEqual([old]);
  });

  test("is replaced at once if it has no successor yet, unless its node is silent", () => {
    expect(plan("new", old)).toMatchObject({ remove: [old], create: [{}] });
    expect(plan("new", onSilentNode(old))).toMatchObject({ remove: [], create: [{}] });
  });

  test("does not keep a failed successor from going", () => {
    expect(plan("old", old, successor(false)).remove).toEqual([successor(false)]);
  });
});

test("a new task that needs the old one's port is made only once that has gone, unless it is evicted", () => {
  const strategy = { maxSurge: 0, maxUnavailable: 1, reusesPort: true };
  const evidence = { notYetStable: new Set(), canStart: () => true };
  const made = (...tasks) => planRollout(["0"], tasks, "new", strategy, evidence).create.length;
  const old = (metadata) => {
    const task = taskIn("0", "old", true);
    return { ...task, metadata: { ...task.metadata, ...metadata } };
  };
  expect([
    made(old({})),
    made(old({ deletionTimestamp: "now" })),
    made(),
    made(old({ annotations: { [Annotation.evict]: "drain" } })),
  ]).toEqual([0, 0, 1, 1]);
});
