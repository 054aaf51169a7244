import { expect, test } from "vitest";
import { timelineOf } from "./timeline.ts";

const at = (ms) => new Date(1e12 + ms).toISOString();
const object = (name, spec, status) => ({
  metadata: { name, namespace: "default", generation: 1 },
  spec,
  status: { observedGeneration: 1, ...status },
});
const run = object("run", {}, { phase: "Completed", startedAt: at(0), finishedAt: at(1000) });

/** Each attempt is its start and end. */
const ran = (name, spec, scheduled, attempts, status) =>
  object(name, spec, {
    phase: "Completed",
    scheduledAt: at(scheduled),
    startedAt: at(attempts.at(-1)[0]),
    finishedAt: at(attempts.at(-1)[1]),
    attempts: attempts.length,
    history: attempts.map(([from, to], i) => ({
      attempt: i + 1,
      startedAt: at(from),
      finishedAt: at(to),
    })),
    ...status,
  });
const spansOf = (task, of = run) =>
  timelineOf(of, [task], 1e12 + 700)
    .bars[0].spans.map(({ stage, from, to }) => `${stage} ${from}-${to}`)
    .join(", ");

test.each([
  [
    "each stage",
    ran("a", {}, 10, [[100, 400]], { pullMs: 60 }),
    "waiting 0-10, pulling 10-70, starting 70-100, running 100-400",
  ],
  [
    "a back-off as waiting",
    ran("a", {}, 0, [
      [10, 20],
      [50, 60],
    ]),
    "starting 0-10, running 10-20, waiting 20-50, running 50-60",
  ],
  [
    "nothing of attempts before a retry",
    ran("a", {}, 5, [
      [-90, -80],
      [10, 20],
    ]),
    "waiting 0-5, starting 5-10, running 10-20",
  ],
  ["nothing of a step that a retry kept", ran("a", {}, -100, [[-90, -80]]), ""],
  [
    "nothing outside the Run, whatever a node's clock says",
    ran("a", {}, 10, [[-500, 5000]]),
    "waiting 0-10, running 10-1000",
  ],
])("a bar shows %s", (_, task, spans) => {
  expect(spansOf(task)).toBe(spans);
});

test("a running step reaches to now", () => {
  const task = object(
    "a",
    {},
    { phase: "Running", scheduledAt: at(0), startedAt: at(20), attempts: 1 },
  );
  expect(spansOf(task, object("run", {}, { phase: "Running", startedAt: at(0) }))).toBe(
    "starting 0-20, running 20-700",
  );
});

test("the critical path goes back through what each step waited for last", () => {
  const tasks = [
    ran("db", { restartPolicy: "Always" }, 0, [[50, 990]]),
    ran("quick", {}, 0, [[10, 100]]),
    ran("slow", { dependsOn: [{ name: "db", when: "Ready" }] }, 60, [[70, 600]]),
    ran("ship", { dependsOn: ["quick", "slow"] }, 610, [[620, 900]]),
  ];
  expect(timelineOf(run, tasks, 0).criticalPath.map(({ metadata }) => metadata.name)).toEqual([
    "db",
    "slow",
    "ship",
  ]);
});
