import { beforeEach, expect, test } from "vitest";
import { Cluster, IDLE, pipeline, task, useLab } from "../support/lab.ts";
import { causeOf, titlesIn } from "../support/why.ts";

const lab = useLab();
let cluster, agent;

beforeEach(async () => {
  cluster = await Cluster.start(lab.local, { flags: ["--node-grace", "4s"] });
  agent = await cluster.addNode(lab.local, { name: "far" });
  const tasks = [
    { name: "writer", command: IDLE, nodeName: "far" },
    { name: "reader", command: "true", approval: true },
  ];
  await cluster.apply(pipeline("store", { workspace: true, tasks }));
  await cluster.task("store-1.writer", "Running");
  await cluster.ctl("cordon", "far");
  return () => Promise.all([agent.stop(), cluster.server.stop()]);
});

test("each reason for which no node fits is counted", async () => {
  await cluster.apply(
    task("huge", { command: "true", resources: { requests: { memory: "4096Gi" } } }),
  );
  const why = await causeOf(cluster, "huge", "Unschedulable");
  expect(why.details.toSorted()).toEqual([
    "1 node cordoned",
    expect.stringMatching(/^1 node short of memory \(it needs 4Ti/),
  ]);
});

test("a pinned volume", async () => {
  await cluster.ctl("approve", "store-1.reader");
  const why = await causeOf(cluster, "store-1.reader", "VolumePinned");
  expect(why.chain[0].message).toBe(
    "can run only on far, where volume store-1.workspace is, and that node is cordoned",
  );
  expect(why.next[0].command).toBe("orchctl uncordon far");
});

test("a lost node, also for a viewer who may not read nodes", async () => {
  await agent.stop("SIGKILL");
  const why = await causeOf(cluster, "store-1.writer", "NodeLost");
  expect(titlesIn(why)).toEqual(["Task/store-1.writer", "Node/far"]);
  expect(why.chain[0].message).toBe("waits for node far because volume store-1.workspace is there");

  const viewer = lab.local.file(
    "viewer",
    await cluster.ctl("create", "kubeconfig", "viewer", "--role", "view"),
  );
  const seen = await cluster.json("why", "store-1.writer", "--kubeconfig", viewer);
  expect([seen.cause, titlesIn(seen)]).toEqual(["NodeLost", ["Task/store-1.writer"]]);
  expect(await cluster.ctl("why", "--kubeconfig", viewer)).toContain("node far stopped answering");
});
