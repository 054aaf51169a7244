import { expect, test } from "vitest";
import { Nodes } from "../objects/node.ts";
import { Tasks } from "../objects/task.ts";
import { Volumes } from "../objects/volume.ts";
import { diagnose } from "./diagnose.ts";
import { abridged } from "./explanation.ts";
import { ClusterSnapshot } from "./snapshot.ts";
import { diagnoseAll } from "./diagnose-all.ts";

const NOW = 1e12;
const ago = (ms) => new Date(NOW - ms).toISOString();
const task = (name, spec, status) => ({
  apiVersion: Tasks.apiVersion,
  kind: Tasks.kind,
  metadata: { name, uid: name, namespace: "default", generation: 1 },
  spec,
  status: { observedGeneration: 1, ...status },
});
const waiting = (name, ...dependsOn) =>
  task(name, { dependsOn }, { phase: "Pending", reason: "WaitingForDependency" });
const running = (name, status, spec = {}) =>
  task(name, spec, { phase: "Running", nodeName: "n", startedAt: ago(1000), ...status });
const lacking = (name, what) =>
  task(
    name,
    {},
    { phase: "Scheduled", reason: "ConfigMissing", message: `secret ${what} does not exist` },
  );
const node = {
  apiVersion: "v1",
  kind: "Node",
  metadata: { name: "n", uid: "n" },
  status: { allocatable: { memory: "4Gi" }, conditions: [{ type: "Ready", status: "True" }] },
};
const snapshotOf = (tasks) =>
  new ClusterSnapshot(
    [
      [Tasks, tasks],
      [Nodes, [node]],
    ],
    NOW,
  );
const first = (...tasks) => diagnose(tasks[0], snapshotOf(tasks));

test("a stuck dependency is named before one that is only slow, and other causes follow", () => {
  const why = first(
    waiting("z", "slow", "a", "b", "c"),
    running("slow"),
    lacking("a", "x"),
    lacking("b", "x"),
    lacking("c", "y"),
  );
  expect(why.chain.map(({ name }) => name)).toEqual(["z", "a"]);
  expect(why.details).toEqual(["The same goes for 1 other task."]);
  expect(why.others.map(({ name }) => name)).toEqual(["c"]);
});

test("with nothing wrong, it names the work that is being waited for", () => {
  expect(first(waiting("z", "y"), waiting("y", "slow"), running("slow"))).toMatchObject({
    state: "Progressing",
    chain: [
      { name: "z" },
      { name: "y" },
      { name: "slow", message: "has been running on n for 1s" },
    ],
  });
});

test("waiting for a service to complete is trouble, not progress", () => {
  const db = running("db", { ready: true }, { restartPolicy: "Always" });
  expect(first(waiting("app", "db"), db)).toMatchObject({
    state: "Unhealthy",
    cause: "DependencyEndless",
  });
});

test("a chain of 5,000 is followed to its end, abridged, and listed once", () => {
  const tasks = [
    ...Array.from({ length: 4999 }, (_, i) => waiting(`t${i}`, `t${i + 1}`)),
    lacking("t4999", "x"),
  ];
  const links = abridged(first(...tasks).chain).map((link) => link.name ?? link);
  expect(links).toEqual(["t0", "t1", "t2", 4994, "t4997", "t4998", "t4999"]);
  expect(diagnoseAll(snapshotOf(tasks)).map(({ name }) => name)).toEqual(["t4999"]);
});

test("a crash loop is still one just after a restart, and is over once it has run for a while", () => {
  const history = [
    { attempt: 5, reason: "Error", message: "it exited with code 1", startedAt: ago(9e6) },
  ];
  const since = (ms) =>
    running(
      "a",
      { ready: true, attempts: 6, retriesUsed: 5, history, startedAt: ago(ms) },
      { restartPolicy: "Always" },
    );
  expect([first(since(500)).cause, first(since(90_000)).cause]).toEqual(["CrashLoop", "Ready"]);
});

test("a task that is back after power cuts is not in a crash loop", () => {
  const history = [{ attempt: 2, reason: "Lost", startedAt: ago(9000) }];
  const status = { ready: true, attempts: 3, retriesUsed: 2, history, startedAt: ago(500) };
  expect(first(running("a", status, { restartPolicy: "Always" })).cause).toBe("Ready");
});

test("a failing readiness probe is no trouble in a task's first moments", () => {
  const since = (ms) => first(running("a", { reason: "NotReady", startedAt: ago(ms) })).state;
  expect([since(500), since(60_000)]).toEqual(["Progressing", "Unhealthy"]);
});

test("waiting for room is trouble only if none is going to come", () => {
  const needing = (memory) =>
    task(
      "a",
      { resources: { requests: { memory } } },
      {
        phase: "Pending",
        reason: "Unschedulable",
        details: { refusals: [{ filter: "Resources", nodes: 1, message: "short of memory" }] },
      },
    );
  expect(first(needing("3Gi"), running("job")).state).toBe("Progressing");
  expect(first(needing("5Gi"), running("job")).state).toBe("Unhealthy");
  expect(first(needing("3Gi"), running("service", {}, { restartPolicy: "Always" })).state).toBe(
    "Unhealthy",
  );
});

const adviceFor = (status) => first(task("a", {}, status));

test.each([
  ["NotFound", /^orchctl create secret docker-registry login/],
  ["Invalid", /^orchctl delete secret\/login/],
])("the advice for a pull Secret that is %s starts with %s", (problem, command) => {
  const config = { kind: "Secret", name: "login", problem, isPullSecret: true };
  const { next } = adviceFor({ phase: "Scheduled", reason: "ConfigMissing", details: { config } });
  expect(next[0].command).toMatch(command);
});

test.each([
  ["Pending", "Unschedulable", "no node fits: 1 node short of memory"],
  ["Scheduled", "ConfigMissing", "secret db does not exist"],
])("a %s task that was stored as %s with no details is explained", (phase, reason, message) => {
  const { cause, chain } = adviceFor({ phase, reason, message });
  expect([cause, chain[0].message]).toEqual([reason, expect.stringContaining(message)]);
});

test.each([
  ["is pinned elsewhere", { nodeName: "m" }, ["a"], "has to run on m, but volume a is on n"],
  [
    "has volumes on two",
    {},
    ["a", "b"],
    "has to run on m, where volume b is, but volume a is on n",
  ],
])(
  "a task that %s is not told that a node is gone, nor to erase data",
  (_, spec, names, message) => {
    const volumes = Object.entries({ a: "n", b: "m" }).map(([name, nodeName]) => ({
      apiVersion: Volumes.apiVersion,
      kind: Volumes.kind,
      metadata: { name, uid: name, namespace: "default" },
      status: { nodeName },
    }));
    const refusals = [{ filter: "Volume", nodes: 2, message: "without volume a" }];
    const stuck = task(
      "t",
      { ...spec, volumes: names.map((name) => ({ name, volume: { name } })) },
      { phase: "Pending", reason: "Unschedulable", details: { refusals } },
    );
    const objects = [
      [Tasks, [stuck]],
      [Nodes, [node]],
      [Volumes, volumes],
    ];
    const { chain, next } = diagnose(stuck, new ClusterSnapshot(objects, NOW));
    expect([chain[0].message, next.map(({ command }) => command)]).toEqual([
      message,
      ["orchctl restore volume/a --node m"],
    ]);
  },
);
