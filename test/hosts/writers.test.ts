import { mkdirSync, readFileSync } from "node:fs";
import { afterEach, beforeAll, describe, expect, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { daemonSet, deployment, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
let machines, cluster;
beforeAll(async () => {
  machines = await startMachines(lab, 2);
  ({ cluster } = await formCluster(machines));
});
// What a test left on a node would be in the way of a drain.
afterEach(() => cluster.ctl("delete", "deployments,daemonsets,tasks", "--all"));

/** A writer that is slow to stop, and keeps a journal. The hosts share a disk, as with a network file system. */
function journal(name) {
  const path = `${lab.folder}/${name}`;
  mkdirSync(path);
  const script =
    "trap 'sleep 1.5; echo stop >>/data/journal; exit 0' TERM; echo start >>/data/journal; sleep 600 & wait";
  const entries = () => readFileSync(`${path}/journal`, "utf8").trim().split("\n");
  return {
    path,
    script,
    spec: (more = {}) => ({
      image: "busybox",
      command: script,
      volumes: [{ name: "data", hostPath: { path } }],
      volumeMounts: [{ name: "data", mountPath: "/data" }],
      ...more,
    }),
    after: (starts) =>
      until(
        `${starts} have started`,
        () => entries().filter((each) => each === "start").length >= starts && entries(),
      ),
  };
}
const ONE_AT_A_TIME = ["start", "stop", "start"];
const changed = { env: { V: "2" } };
const pinned = { nodeName: "h2" };

describe("a writer starts only when the one before has exited", () => {
  test("in a rollout", async () => {
    const { spec, after } = journal("rollout");
    await cluster.apply(deployment("rollout", spec()), "--wait");
    await cluster.ctl("rollout", "restart", "deployment/rollout");
    expect(await after(2)).toEqual(ONE_AT_A_TIME);
  });

  test("in a drain", async () => {
    const { spec, after } = journal("drain");
    await cluster.ctl("cordon", "h1");
    await cluster.apply(deployment("drain", spec()), "--wait");
    await cluster.ctl("uncordon", "h1");
    expect((await cluster.try("drain", "h2")).stderr).toContain("whose files stay on h2");
    await cluster.ctl("uncordon", "h2");
    expect(await after(2)).toEqual(ONE_AT_A_TIME);
  });

  test("after a deletion and an apply, on any node", async () => {
    const { spec, after } = journal("again");
    await cluster.apply(
      deployment("again", spec({ nodeSelector: { "kubernetes.io/hostname": "h1" } })),
      "--wait",
    );
    await cluster.ctl("delete", "deployment/again", "--no-wait");
    await cluster.apply(
      deployment("again", spec({ nodeSelector: { "kubernetes.io/hostname": "h2" } })),
    );
    expect(await after(2)).toEqual(ONE_AT_A_TIME);
  });

  test("after a forced deletion", async () => {
    const { spec, after } = journal("forced");
    await cluster.apply(daemonSet("forced", spec(pinned)), "--wait");
    await cluster.ctl("delete", "daemonset/forced", "--force");
    await cluster.apply(task("successor", spec(pinned)));
    expect(await after(2)).toEqual(ONE_AT_A_TIME);
  });

  test("when --prune takes away its old name", async () => {
    const { spec, after } = journal("renamed");
    await cluster.apply(deployment("old-name", spec(pinned)), "--set", "renamed", "--wait");
    await cluster.apply(deployment("new-name", spec(pinned)), "--set", "renamed", "--prune");
    expect(await after(2)).toEqual(ONE_AT_A_TIME);
  });

  test("when a workload of its name and another kind is left running", async () => {
    const { spec, after } = journal("twice");
    await cluster.apply(task("twice", spec({ restartPolicy: "Always" })), "--wait");
    await cluster.apply(deployment("twice", spec()));
    await expect
      .poll(async () => (await cluster.tasks("app=twice"))[0]?.status.message)
      .toMatch(/waits for task twice to stop, since both write hostPath/);
    await cluster.ctl("delete", "task/twice");
    expect(await after(2)).toEqual(ONE_AT_A_TIME);
  });
});

test.each([
  ["maxSurge: 0", { rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } }],
  ["Recreate", { type: "Recreate" }],
])("with %s and no storage, the old task has also exited first", async (_, strategy) => {
  const name = `stop-first-${strategy.type === undefined}`;
  const file = `${lab.folder}/${name}`;
  const command = `trap 'sleep 1.5; echo stop >>${file}; exit 0' TERM; echo start >>${file}; sleep 600 & wait`;
  await cluster.apply(deployment(name, { command }, { strategy }), "--wait");
  await cluster.apply(deployment(name, { command, ...changed }, { strategy }), "--wait");
  expect(readFileSync(file, "utf8").trim().split("\n")).toEqual(ONE_AT_A_TIME);
});

test("replicas, and other workloads, write side by side when that is asked for", async () => {
  const { spec, after } = journal("together");
  await cluster.apply(
    [deployment("web", spec(pinned), { replicas: 2 }), deployment("worker", spec(pinned))],
    "--wait",
  );
  expect(await after(3)).toEqual(["start", "start", "start"]);
});

describe("a Compose service that changes its kind", () => {
  const project = (name, volume, script, more) =>
    machines[0].host.file(
      `${name}/compose.yaml`,
      JSON.stringify({
        services: {
          db: { image: "busybox", command: ["sh", "-c", script], volumes: [volume], ...more },
        },
      }),
    );
  const workloads = (name) =>
    cluster.ctl("get", "tasks,deployments", "-l", `orchctl.dev/project=${name}`, "-o", "name");

  test("is one workload, there and back, and delete -f finds it as either", async () => {
    const { path, script, after } = journal("kinds");
    const write = (more) => project("kinds", `${path}:/data`, script, more);
    await cluster.ctl("apply", "-f", write({}), "--wait");
    expect((await cluster.try("diff", "-f", write({ restart: "always" }))).stdout).toContain(
      "-kind: Task",
    );
    expect(await cluster.ctl("apply", "-f", write({ restart: "always" }), "--wait")).toContain(
      "task/kinds-db deleted",
    );
    await cluster.ctl("apply", "-f", write({}), "--wait");
    expect(await after(3)).toEqual([...ONE_AT_A_TIME, "stop", "start"]);
    await expect.poll(() => workloads("kinds")).toBe("task/kinds-db");
    await cluster.ctl("delete", "-f", write({ restart: "always" }));
    expect(await workloads("kinds")).toBe("");
  });

  test("is refused under a new name while the old one still writes its data", async () => {
    const { path, script, after } = journal("renaming");
    const db = { image: "busybox", command: ["sh", "-c", script], volumes: [`${path}:/data`] };
    const named = (name) =>
      machines[0].host.file("renaming/compose.yaml", JSON.stringify({ services: { [name]: db } }));
    await cluster.ctl("apply", "-f", named("db"), "--wait");
    expect((await cluster.try("apply", "-f", named("postgres"))).stderr).toContain(
      "orchctl delete task/renaming-db",
    );
    await cluster.ctl("delete", "task/renaming-db");
    await cluster.ctl("apply", "-f", named("postgres"), "--wait");
    expect(await after(2)).toEqual(ONE_AT_A_TIME);
  });

  test("is refused if it would leave an anonymous volume behind, and the way out works", async () => {
    const script = "echo row >>/data/rows; cat /data/rows; sleep 600";
    await cluster.ctl("apply", "-f", project("anonymous", "/data", script, {}), "--wait");
    const { stderr } = await cluster.try(
      "apply",
      "-f",
      project("anonymous", "/data", script, { restart: "always" }),
    );
    const [, name] = /external: true, name: ([-\w]+)/.exec(stderr);
    const services = {
      db: {
        image: "busybox",
        command: ["sh", "-c", script],
        volumes: ["kept:/data"],
        restart: "always",
      },
    };
    await cluster.ctl(
      "apply",
      "-f",
      machines[0].host.file(
        "anonymous/compose.yaml",
        JSON.stringify({ services, volumes: { kept: { external: true, name } } }),
      ),
      "--wait",
    );
    await expect.poll(() => cluster.ctl("logs", "deployment/anonymous-db")).toMatch(/row\n.*row$/);
  });
});
