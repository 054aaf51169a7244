import { setTimeout as delay } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { isNodeReady, Nodes } from "../../api/objects/node.ts";
import { HEARTBEATS_PATH } from "../../api/wire/node-calls.ts";
import { startMachines } from "../../hack/lab/fleet.ts";
import { startControlPlane } from "../../hack/lab/ha.ts";
import { countedChain, keepWriting } from "../support/durability.ts";
import { IDLE, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
const GRACE_MS = 8000;
let machines, plane, cluster;

const copiesOf = async (name) =>
  (
    await Promise.all(
      machines.map(({ docker }) => docker.containers("--filter", `label=orchctl.dev/task=${name}`)),
    )
  ).map(({ length }) => length);
const idle = (name, spec = {}) =>
  task(name, { image: "busybox", command: `echo up; ${IDLE}`, restartPolicy: "Always", ...spec });

/** After a cut, nodes are Ready some seconds before the servers' connections to each other recover. */
async function reachesEveryNode({ client }) {
  const nodes = (await client.list(Nodes)).items;
  const { items } = await client.request({ method: "GET", path: HEARTBEATS_PATH });
  const heard = items.filter(({ silentMs }) => silentMs < GRACE_MS / 2);
  return nodes.every(isNodeReady) && heard.length === nodes.length;
}
const healthy = () =>
  until("all is well", async () =>
    (await Promise.all(plane.servers.map(reachesEveryNode))).every(Boolean),
  );

beforeAll(async () => {
  machines = await startMachines(lab, 3);
  plane = await startControlPlane(machines.map(({ host }) => host));
  [cluster] = plane.servers;
});

test("logs, exec and port-forward reach a task on any node through any server", async () => {
  await cluster.apply(
    idle("far", {
      nodeName: "h3",
      command: "echo up; httpd -f -p 80 -h /www",
      terminationGracePeriodSeconds: 0,
      readinessProbe: { tcpSocket: { port: 80 } },
    }),
    "--wait",
  );
  for (const server of plane.servers) {
    expect(await server.ctl("logs", "far")).toBe("up");
    expect(
      await server.spawn(["exec", "-i", "far", "--", "cat"], { input: "piped" }).output(),
    ).toBe("piped");
  }
  expect(await cluster.ctl("exec", "-t", "far", "--", "tty")).toMatch(/^\/dev\/pts/);
  const [, port] = await cluster.spawn(["port-forward", "far", ":80"]).printed(/:(\d+) ->/);
  expect(await cluster.host.run("busybox", "wget", "-qO-", `http://127.0.0.1:${port}/`)).toBe(
    "from the image",
  );
  await cluster.ctl("delete", "task/far");
});

test("manifests/release.yaml takes its artifact across two nodes", async () => {
  await cluster.ctl("label", "node/h2", "role=build");
  await cluster.ctl("label", "node/h3", "role=ship");
  expect(
    await cluster.ctl("run", "-f", `${import.meta.dirname}/../../manifests/release.yaml`),
  ).toContain("[ship] shipping app 1.4.2 as 1.4.2 to staging");
});

describe("during a pipeline and under writes, nothing is lost, nothing runs twice, and get -w carries on, when", () => {
  const faults = {
    "leader-killed": async () => {
      const { server } = await plane.leaderOf("scheduler");
      await server.stop("SIGKILL");
      return () => server.start();
    },
    "member-killed": async () => {
      await plane.etcd[0].stop();
      return () => plane.etcd[0].start();
    },
    "leader-paused": async () => {
      const leader = await plane.leaderOf("scheduler");
      leader.server.child.signal("SIGSTOP");
      await until(
        "its lease has passed on",
        async () => (await plane.leaderOf("scheduler")) !== leader,
      );
      leader.server.child.signal("SIGCONT");
      return async () => {};
    },
  };

  test.each(Object.keys(faults))("%s", async (name) => {
    const steps = countedChain(cluster.host, name, 12, 0.2);
    const watch = (await plane.leaderOf("scheduler")).spawn(["get", "runs", "-w"]);
    const writes = keepWriting(plane.client, name);
    await cluster.apply(steps.manifest);
    await Promise.all([steps.reaches(2), watch.printed(new RegExp(`${name}-1`))]);
    const mend = await faults[name]();
    await watch.printed(new RegExp(`${name}-1 +Completed`));
    await mend();
    expect([steps.ran(), await writes.lost()]).toEqual([steps.onceEach, []]);
    await watch.stop();
    await healthy();
  });
});

test("when a machine that also leads is cut off, its replaceable task moves, a waiting one is never doubled, and all converges", async () => {
  const { host } = await plane.leaderOf("node");
  const index = machines.findIndex((machine) => machine.host === host);
  const survivor = plane.servers[(index + 1) % 3];
  const others = machines.map((machine) => machine.host.name).filter((name) => name !== host.name);
  await cluster.ctl("cordon", ...others);
  await cluster.apply([idle("movable"), idle("single", { onNodeLoss: "Wait" })], "--wait");
  await cluster.ctl("uncordon", ...others);
  const single = await copiesOf("single");

  await lab.setLink(host, "cut");
  await survivor.task("movable", ({ status }) => status.ready && status.nodeName !== host.name);
  expect(
    (await survivor.task("single", ({ status }) => status.reason === "NodeLost")).status,
  ).toMatchObject({ phase: "Running", nodeName: host.name, ready: false });
  expect(await copiesOf("single")).toEqual(single);

  await lab.setLink(host, "healed");
  expect((await survivor.task("single", ({ status }) => status.ready)).status.attempts).toBe(1);
  await expect.poll(async () => (await copiesOf("movable"))[index]).toBe(0);
  expect(await copiesOf("single")).toEqual(single);
  await healthy();
});

test("with the whole control plane stopped for three grace periods, nothing moves and a crashed container is restarted", async () => {
  const standing = async () =>
    Object.fromEntries(
      (await cluster.tasks())
        .filter(({ status }) => status.phase === "Running")
        .map(({ metadata, status }) => [
          metadata.name,
          [status.nodeName, status.binding, status.attempts],
        ]),
    );
  await cluster.apply(idle("crashing"), "--wait");
  const before = await standing();
  const { containerID, nodeName } = (await cluster.task("crashing")).status;
  const { docker } = machines.find(({ host }) => host.name === nodeName);

  await Promise.all(plane.servers.map(({ server }) => server.stop("SIGKILL")));
  await docker.run("kill", containerID);
  await Promise.all([
    delay(3 * GRACE_MS),
    until(
      "it is back",
      async () =>
        (await docker.containers("--filter", "label=orchctl.dev/task=crashing")).length === 1,
    ),
  ]);
  await Promise.all(plane.servers.map(({ server }) => server.start()));
  await plane.leaderOf("node");
  await delay(1.2 * GRACE_MS);
  expect(await standing()).toEqual({
    ...before,
    crashing: before.crashing.with(2, before.crashing[2] + 1),
  });
});
