import { beforeAll, expect, test } from "vitest";
import { Cluster, Docker, pipeline, startRegistry, task, useLab } from "../support/lab.ts";
import { causeOf } from "../support/why.ts";

const lab = useLab();
let docker, registry, cluster;

beforeAll(async () => {
  const host = await lab.host("h1");
  [docker, { address: registry }] = await Promise.all([Docker.on(host), startRegistry(host)]);
  cluster = await Cluster.start(host);
});

test("why names a failed pull, with the registry's answer", async () => {
  await cluster.apply(
    task("typo", { image: `${registry}/team/nothing:1`, restartPolicy: "Always" }),
  );
  const why = await causeOf(cluster, "typo", "ImagePullFailed");
  expect(why.chain[0].message).toMatch(/team\/nothing:1 cannot be pulled: .*(not found|unknown)/);
  expect(why.log).toBeUndefined();
});

test("why names an out-of-memory kill, with the limit", async () => {
  await cluster.apply(
    task("greedy", {
      image: "busybox",
      command: "echo loading; exec tail /dev/zero",
      resources: { limits: { memory: "16Mi" } },
    }),
  );
  await cluster.task("greedy", "Failed");
  const why = await cluster.json("why", "greedy");
  expect(why).toMatchObject({ cause: "OOMKilled", log: { lines: ["loading"] } });
  expect(why.chain[0].message).toContain("memory limit of 16Mi");
  expect(why.next[0].text).toContain("resources.limits.memory");
});

test("why shows the output of the init container that failed", async () => {
  const initContainers = [{ name: "setup", image: "busybox", command: "echo no schema; exit 2" }];
  await cluster.apply(task("app", { image: "busybox", command: "true", initContainers }));
  await cluster.task("app", "Failed");
  expect(await cluster.json("why", "app")).toMatchObject({
    cause: "InitFailed",
    log: { container: "setup", lines: ["no schema"] },
  });
});

test("a timeline tells pulling from starting and running", async () => {
  const image = `${registry}/team/tool:1`;
  await docker.run("tag", "busybox", image);
  await docker.run("push", image);
  await docker.run("rmi", image);
  await cluster.apply(
    pipeline("pulls", { tasks: [{ name: "a", image, command: "sleep 1" }] }),
    "--wait",
  );
  const { timeline } = await cluster.json("graph", "run/pulls-1");
  expect(timeline.tasks[0].spans.map(({ stage }) => stage).slice(-3)).toEqual([
    "pulling",
    "starting",
    "running",
  ]);
});
