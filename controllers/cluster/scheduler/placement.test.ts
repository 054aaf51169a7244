import { expect, test } from "vitest";
import { freeGpusOf, SchedulerCache } from "./cache.ts";
import { requirementsOf } from "./filters.ts";
import { boundStatus } from "./next-action.ts";
import { place } from "./placement.ts";

/** Places tasks one after another on nodes of 4 cores and 4Gi, and returns where each went or why it did not. */
function placeAll(nodes, specs) {
  const cache = new SchedulerCache();
  for (const [name, { spec, status }] of Object.entries(nodes)) {
    cache.setNode(name, {
      metadata: { name },
      spec,
      status: {
        allocatable: { cpu: "4", memory: "4Gi", "ephemeral-storage": "10Gi", tasks: "100" },
        runtimes: ["docker"],
        conditions: [{ type: "Ready", status: "True" }],
        ...status,
      },
    });
  }
  return specs.map((spec, i) => {
    const task = { metadata: { name: `t${i}` }, spec: { image: "app", ...spec }, status: {} };
    const { node, message } = place(requirementsOf(task, []), cache);
    if (node !== undefined) {
      cache.setTask(task, boundStatus(task, node, "", freeGpusOf(cache.candidates.get(node))));
    }
    return node ?? message;
  });
}

const needing = (memory, more) => ({ resources: { requests: { memory } }, ...more });

test("tasks are spread by default", () => {
  const specs = Array.from({ length: 4 }, () => needing("1Gi"));
  expect(placeAll({ a: {}, b: {} }, specs)).toEqual(["a", "b", "a", "b"]);
});

test("bin-packing fills one node before it uses the next", () => {
  const specs = Array.from({ length: 3 }, () => needing("2Gi", { placement: "BinPack" }));
  expect(placeAll({ a: {}, b: {} }, specs)).toEqual(["a", "a", "b"]);
});

test("in a large cluster, tasks still reach every node, and the only one that fits is found", () => {
  const nodes = Object.fromEntries(Array.from({ length: 250 }, (_, i) => [`n${i}`, {}]));
  const specs = Array.from({ length: 251 }, () => needing("3Gi"));
  const outcomes = placeAll(nodes, specs);
  expect(outcomes.pop()).toMatch(/^no node fits: 250 nodes short of memory/);
  expect(new Set(outcomes)).toEqual(new Set(Object.keys(nodes)));
});

test("in a large cluster, a node that would rather not is the last resort", () => {
  const unwilling = { spec: { taints: [{ key: "spare", effect: "PreferNoSchedule" }] } };
  const nodes = Object.fromEntries(Array.from({ length: 250 }, (_, i) => [`n${i}`, unwilling]));
  expect(placeAll({ ...nodes, willing: {} }, [{}, {}])).toEqual(["willing", "willing"]);
});

test("a node that must encrypt and cannot is the last resort", () => {
  const spec = { encryption: "Required" };
  const able = { spec, status: { wireguard: { publicKey: "k", active: true } } };
  const specs = [needing("3Gi"), {}, needing("3Gi")];
  expect(placeAll({ a: { spec }, b: able }, specs)).toEqual(["b", "b", "a"]);
});

test("among equals, the node that has the image wins", () => {
  const b = { status: { images: [{ names: ["app:latest"] }] } };
  expect(placeAll({ a: {}, b }, [{}])).toEqual(["b"]);
});

test("a host port is given once for each node and protocol", () => {
  const on = (protocol) => ({ ports: [{ containerPort: 53, hostPort: 53, protocol }] });
  expect(placeAll({ a: {} }, [on("TCP"), on("UDP"), on("TCP")])).toEqual([
    "a",
    "a",
    "no node fits: 1 node with port 53/TCP taken by another task",
  ]);
});

test("a refusal counts the nodes for each reason, and gives the most that is free", () => {
  const nodes = { a: {}, b: {}, c: { spec: { unschedulable: true } } };
  expect(placeAll(nodes, [needing("3Gi"), needing("2Gi"), needing("3Gi")]).at(-1)).toBe(
    "no node fits: 2 nodes short of memory (it needs 3Gi; the most free is 2Gi); 1 node cordoned",
  );
});

test("a GPU goes to one task that counts it, and to any that shares them all", () => {
  const allocatable = { cpu: "4", memory: "4Gi", tasks: "100", gpus: "3" };
  const nodes = {
    plain: { status: { agentLevel: 2 } },
    big: { status: { agentLevel: 2, allocatable } },
  };
  expect(
    placeAll(nodes, [{ gpus: 2 }, { gpus: 2 }, { gpus: "All" }, { gpus: 1 }, { gpus: 1 }]),
  ).toEqual([
    "big",
    expect.stringMatching(/short of GPUs/),
    "big",
    "big",
    expect.stringMatching(/without a GPU/),
  ]);
});
