import { once } from "node:events";
import { setTimeout as delay } from "node:timers/promises";
import { connect } from "node:tls";
import Database from "libsql";
import { beforeEach, describe, expect, test } from "vitest";
import { Leases } from "../../api/objects/lease.ts";
import { Nodes } from "../../api/objects/node.ts";
import { isRunning } from "../../controllers/node/runtime/process/table.ts";
import { api, send } from "../support/http.ts";
import { Cluster, configMap, deployment, IDLE, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
const GRACE_MS = 3000;

const idle = (name, spec = {}) =>
  task(name, { command: `echo $$; ${IDLE}`, restartPolicy: "Always", ...spec });
const credentialOf = ({ dataDir }) =>
  JSON.parse(
    new Database(`${dataDir}/agent/state.db`)
      .prepare("SELECT json FROM facts WHERE name = 'credential'")
      .get().json,
  ).token;
const agentWith = (cluster, ...flags) =>
  host.orchctl([
    "agent",
    "--data-dir",
    `${host.folder}/${crypto.randomUUID().slice(0, 6)}`,
    "--server",
    cluster.url,
    ...flags,
  ]).done;
const stopAll = (...daemons) => Promise.all(daemons.map((each) => each.stop("SIGKILL")));
const fails = (message) => ({ code: 1, stderr: expect.stringMatching(message) });

describe("two nodes", () => {
  let cluster, a, b, metricsPort;
  const nodeOf = async (name) => (await cluster.task(name, "Running")).status.nodeName;

  beforeEach(async () => {
    cluster = await Cluster.start(host, { flags: ["--no-agent", "--node-grace", "30s"] });
    metricsPort = await host.freePort();
    const capacity = ["--capacity", "cpu=2"];
    [a, b] = await Promise.all([
      cluster.addNode(host, {
        name: "a",
        flags: [...capacity, "--labels", "zone=x", "--metrics-listen", `127.0.0.1:${metricsPort}`],
      }),
      cluster.addNode(host, { name: "b", flags: capacity }),
    ]);
    return () => stopAll(a, b, cluster.server);
  });

  test("joining is refused with a taken name, another cluster's token, a revoked token or none", async () => {
    const token = await cluster.ctl("token", "create");
    expect(await agentWith(cluster, "--name", "a", "--token", token)).toMatchObject(
      fails(/"a" belongs to another machine/),
    );
    expect(
      await agentWith(cluster, "--token", token.replace(/\.\w+/, `.${"0".repeat(64)}`)),
    ).toMatchObject(fails(/not the cluster that made this token/));
    await cluster.ctl("delete", "token", token.split(".")[2]);
    expect(
      await agentWith(cluster, "--token-file", host.file("token", `${token}\n`)),
    ).toMatchObject(fails(/expired or been revoked/));
    expect(await agentWith(cluster)).toMatchObject(fails(/has not joined.*token create/));
  });

  test("a node's own API starts, lists and stops tasks, and its socket answers without a server", async () => {
    const proxy = (method, path, body?) =>
      api(cluster, method, `/api/v1/nodes/b/proxy/${path}`, { body });
    expect((await proxy("POST", "tasks", idle("direct"))).status).toBe(201);
    expect(await nodeOf("direct")).toBe("b");
    expect((await proxy("GET", "tasks")).json().items).toMatchObject([
      { metadata: { name: "direct" }, status: { phase: "Running" } },
    ]);
    expect((await proxy("GET", "stats")).json()).toMatchObject({
      node: "b",
      usage: { tasks: 1 },
      tasks: [{ name: "direct" }],
    });

    await cluster.server.stop();
    await expect
      .poll(() => host.orchctl(["agent", "status", "--data-dir", b.dataDir]).output())
      .toMatch(/b is cut off[^]*direct +Running/);
    expect((await send(`http://127.0.0.1:${metricsPort}/metrics`)).text).toContain(
      "orchctl_agent_connected 0",
    );
    await cluster.server.start();
    await proxy("DELETE", "tasks/direct");
    await cluster.task("direct", "Stopped");
  });

  test("requests never exceed capacity, and the highest priority goes first when there is room", async () => {
    const big = (name, priority) =>
      idle(name, { priority, resources: { requests: { cpu: "1500m" } } });
    await cluster.apply([big("one"), big("two")], "--wait");
    await cluster.apply([big("low", 1), big("high", 2)]);
    expect((await cluster.task("high", ({ status }) => status.message)).status.message).toBe(
      "no node fits: 2 nodes short of CPU (it needs 1500m; the most free is 500m)",
    );
    await cluster.ctl("delete", "task/one");
    await cluster.task("high", "Running");
    expect((await cluster.task("low")).status.phase).toBe("Pending");
  });

  test("taints keep tasks off, or move them, unless they are tolerated", async () => {
    const taint = (taints) => cluster.client.patch(Nodes, { name: "a" }, { spec: { taints } });
    await taint([{ key: "gpu", effect: "NoSchedule" }]);
    await cluster.apply([
      idle("plain", { nodeSelector: { zone: "x" } }),
      idle("tolerant", {
        nodeSelector: { zone: "x" },
        tolerations: [{ key: "gpu", operator: "Exists" }],
      }),
    ]);
    expect(await nodeOf("tolerant")).toBe("a");
    const { message } = (await cluster.task("plain", ({ status }) => status.message)).status;
    // Equal counts come in the order in which the nodes joined.
    expect(message.split(/: |; /).toSorted()).toEqual([
      "1 node with the taint gpu:NoSchedule",
      "1 node without the label zone=x",
      "no node fits",
    ]);
    await taint([{ key: "other", effect: "NoExecute" }]);
    await cluster.task("tolerant", "Pending");
  });

  test("drain moves what it can, and rebalance brings replicas back to an empty node", async () => {
    const placement = async () =>
      (await cluster.tasks("app=web"))
        .map(({ status }) => status.nodeName)
        .toSorted()
        .join();
    await cluster.apply(
      [deployment("web", { command: IDLE }, { replicas: 4 }), idle("pinned", { nodeName: "a" })],
      "--wait",
    );
    expect(await placement()).toBe("a,a,b,b");
    expect(await cluster.try("drain", "a")).toMatchObject(
      fails(/task\/pinned cannot leave a.*--force/),
    );
    expect(await placement()).toBe("b,b,b,b");
    expect(await cluster.ctl("drain", "a", "--force")).toContain("drained");
    await cluster.ctl("uncordon", "a");
    await cluster.ctl("rollout", "rebalance", "web");
    await expect.poll(placement).toBe("a,a,b,b");
  });

  test("deleting a Node revokes it and stops its tasks, and its logs can still be read", async () => {
    await cluster.apply(
      [
        task("past", { command: "echo remembered", nodeName: "a" }),
        idle("present", { nodeName: "a", onNodeLoss: "Wait" }),
      ],
      "--wait",
    );
    const pid = await until("it has started", () => cluster.ctl("logs", "present"));
    await until("the log is saved", async () =>
      host.run(
        "cat",
        `${cluster.server.dataDir}/blobs/${(await cluster.task("past")).metadata.uid}/logs/1`,
      ),
    );
    const token = credentialOf(a);
    await cluster.ctl("delete", "node/a");
    expect(await a.child.done).toMatchObject(fails(/node a has been deleted/));
    expect([
      isRunning(Number(pid), "sleep"),
      (await api(cluster, "GET", "/version", { token })).status,
    ]).toEqual([false, 401]);
    expect((await cluster.task("present", "Failed")).status.reason).toBe("NodeDeleted");
    expect(await cluster.ctl("logs", "past")).toBe("remembered");

    a.flags.push("--token", await cluster.ctl("token", "create"));
    await a.start();
    await cluster.awaitNode("a");
  });
});

test("credentials and certificates are renewed while running", async () => {
  const cluster = await Cluster.start(host, { flags: ["--no-agent", "--credential-ttl", "8s"] });
  const agent = await cluster.addNode(host, { name: "a" });
  const serial = async () => {
    const socket = connect({ port: cluster.port, host: "127.0.0.1", ca: cluster.access.ca });
    await once(socket, "secureConnect");
    const { serialNumber } = socket.getPeerCertificate();
    socket.destroy();
    return serialNumber;
  };
  const [token, first] = [credentialOf(agent), await serial()];
  await expect
    .poll(async () => (await api(cluster, "GET", "/version", { token })).status)
    .toBe(401);
  await expect.poll(serial).not.toBe(first);
  expect(await cluster.apply(task("t", { command: "true" }), "--wait")).toContain("completed");
  await Promise.all([agent.stop(), cluster.server.stop()]);
});

describe("silence", () => {
  let cluster, agents;
  const bindings = async () =>
    (await cluster.tasks()).map(
      ({ status }) => `${status.nodeName} ${status.binding} ${status.attempts}`,
    );
  const allReady = () => Promise.all(["a", "b", "c"].map((name) => cluster.awaitNode(name)));

  beforeEach(async () => {
    cluster = await Cluster.start(host, { flags: ["--no-agent", "--node-grace", `${GRACE_MS}ms`] });
    agents = await Promise.all(["a", "b", "c"].map((name) => cluster.addNode(host, { name })));
    await cluster.apply(deployment("web", { command: IDLE }, { replicas: 3 }), "--wait");
    return () => stopAll(...agents, cluster.server);
  });

  test("that is the server's own, when it is paused, moves nothing", async () => {
    const before = await bindings();
    cluster.server.child.signal("SIGSTOP");
    await delay(1.5 * GRACE_MS);
    cluster.server.child.signal("SIGCONT");
    await delay(1.2 * GRACE_MS);
    expect(await bindings()).toEqual(before);
  });

  test("of most nodes at once moves nothing until they have had time to return", async () => {
    const before = await bindings();
    for (const { child } of agents.slice(1)) child.signal("SIGSTOP");
    await cluster.ctl("wait", "node/b", "node/c", "--for", "condition=Ready=Unknown");
    for (const { child } of agents.slice(1)) child.signal("SIGCONT");
    await allReady();
    expect(await bindings()).toEqual(before);
  });

  test("of one node replaces its task without using a retry, and the node stops it on its return", async () => {
    await cluster.ctl("delete", "deployment/web");
    await cluster.apply(task("job", { command: `echo $$; ${IDLE}`, retries: 1 }));
    const { nodeName } = (await cluster.task("job", "Running")).status;
    const pid = Number(await until("it has started", () => cluster.ctl("logs", "job")));
    const { child } = agents["abc".indexOf(nodeName)];
    child.signal("SIGSTOP");
    const { status } = await cluster.task(
      "job",
      (each) => each.status.phase === "Running" && each.status.nodeName !== nodeName,
    );
    expect([status.retriesUsed, status.attempts, status.history[0].reason]).toEqual([
      undefined,
      2,
      "NodeLost",
    ]);
    child.signal("SIGCONT");
    await expect.poll(() => isRunning(pid, "sleep")).toBe(false);
  });
});

test("a loop runs in a process of its own, and a deposed leader's writes are refused", async () => {
  const cluster = await Cluster.start(host, { flags: ["--controllers", "gc,node"] });
  await cluster.apply(task("t", { command: "true" }));
  const controller = cluster.spawn(["controller", "scheduler"]);
  await cluster.task("t", "Completed");
  const { leaseTransitions } = (
    await cluster.client.get(Leases, { namespace: "orchctl-system", name: "scheduler" })
  ).spec;
  const write = async (name) =>
    (
      await api(cluster, "POST", "/api/v1/namespaces/default/configmaps", {
        body: configMap(name, {}),
        headers: { "orchctl-leader": `scheduler ${leaseTransitions}` },
      })
    ).status;
  expect(await write("as-leader")).toBe(201);

  await controller.stop();
  cluster.spawn(["controller", "scheduler"]);
  await cluster.apply(task("u", { command: "true" }), "--wait");
  expect(await write("deposed")).toBe(403);
});
