import * as fc from "fast-check";
import { expect, test } from "vitest";
import { Label } from "../../../api/objects/well-known.ts";
import { holds } from "../../../test/support/property.ts";
import { planRollout } from "./plan.ts";

const taskIn = (slot, revision, ready) => ({
  metadata: {
    name: `${slot}-${revision}`,
    generation: 1,
    labels: { [Label.slot]: slot, [Label.revision]: revision },
  },
  spec: {},
  status: { phase: "Running", ready, observedGeneration: 1 },
});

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
          const { create, remove } = planRollout(slots, tasks, "new", { maxSurge, maxUnavailable });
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
