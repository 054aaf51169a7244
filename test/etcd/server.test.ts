import { cpSync, existsSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import { isRunning } from "../../controllers/node/runtime/process/table.ts";
import { IDLE, pipeline } from "../../hack/lab/manifests.ts";
import { crashThroughPipeline, UNHARMED } from "../support/durability.ts";
import {
  Cluster,
  configMap,
  secret,
  service,
  startEtcd,
  task,
  until,
  useLab,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
const etcdctl = (etcd, ...args) =>
  host.run("env", "ETCDCTL_API=3", "etcdctl", "--endpoints", etcd.url, ...args);

async function onEtcd(flags = [], etcdFlags = []) {
  const [etcd] = await startEtcd([host], { flags: etcdFlags });
  const cluster = await Cluster.start(host, { flags: ["--etcd", etcd.url, ...flags] });
  return { etcd, cluster, stop: () => cluster.server.stop("SIGKILL").then(() => etcd.stop()) };
}

test("kill -9 at random points of a pipeline loses no write and runs no step twice", async () => {
  const { cluster, stop } = await onEtcd();
  expect(await crashThroughPipeline(cluster, 2)).toEqual(UNHARMED);
  await stop();
});

test("a backup from SQLite restores into etcd whole, where no secret can be read", async () => {
  const old = await Cluster.start(host);
  await old.apply(
    [
      secret("db", { password: "plain-as-day" }),
      configMap("c", { a: "b" }),
      service("s", { ports: [{ port: 1 }] }),
      task("t", { command: "echo kept" }),
    ],
    "--wait",
  );
  const everything = async (cluster) =>
    JSON.parse(
      (
        await cluster.ctl(
          "get",
          "secrets,configmaps,services,tasks,tokens,namespaces",
          "-A",
          "-o",
          "json",
        )
      )
        .replaceAll(/"resourceVersion": "\d+",?/g, '"_": 0,')
        .replaceAll(/,(\s*\})/g, "$1"),
    );
  const before = await everything(old);
  await old.ctl("backup", "cluster.backup");
  await old.server.stop();

  const [etcd] = await startEtcd([host]);
  await host
    .orchctl(["restore", "cluster.backup", "--data-dir", old.server.dataDir, "--etcd", etcd.url])
    .output();
  const moved = await Cluster.start(host, {
    dataDir: old.server.dataDir,
    flags: ["--etcd", etcd.url],
  });
  expect(await everything(moved)).toEqual(before);
  await expect.poll(() => moved.ctl("logs", "t")).toBe("kept");
  const stored = await etcdctl(etcd, "get", "--prefix", "/orchctl");
  expect(stored).toContain("secrets/default/db");
  for (const form of ["plain-as-day", btoa("plain-as-day")]) expect(stored).not.toContain(form);

  expect(
    (await host.orchctl(["server", "--data-dir", "keyless", "--etcd", etcd.url]).done).stderr,
  ).toMatch(/has no cluster\.key\. Copy that file/);
  await moved.server.stop();
  await etcd.stop();
});

test("when etcd is put back to an earlier state, the server and its watchers notice", async () => {
  const { etcd, cluster, stop } = await onEtcd(["--no-agent", "--controllers", "none"]);
  await etcd.stop("SIGTERM");
  cpSync(etcd.dataDir, `${etcd.dataDir}.copy`, { recursive: true });
  await etcd.start();
  await until("it writes again", () =>
    cluster.apply(["a", "b", "c", "d"].map((name) => configMap(`undone-${name}`, {}))),
  );
  const watch = cluster.spawn(["get", "configmaps", "-w"]);
  await watch.printed(/undone-d/);

  await etcd.stop();
  rmSync(etcd.dataDir, { recursive: true });
  cpSync(`${etcd.dataDir}.copy`, etcd.dataDir, { recursive: true });
  await etcd.start();
  await watch.printed(/undone-d +Deleted/);
  await until("it writes again", () => cluster.apply(configMap("after", {})));
  expect(await watch.printed(/after/)).toBeTruthy();
  await stop();
});

test.each([
  [
    "is put back to an earlier state",
    async (etcd) => {
      await etcd.stop();
      rmSync(etcd.dataDir, { recursive: true });
      cpSync(`${etcd.dataDir}.copy`, etcd.dataDir, { recursive: true });
      await etcd.start();
    },
  ],
  ["has our keys deleted", (etcd) => etcdctl(etcd, "del", "--prefix", "/orchctl")],
])(
  "when etcd %s, no task is stopped and no log removed, and the next start is refused",
  async (_, lose) => {
    const { etcd, cluster, stop } = await onEtcd();
    await etcd.stop("SIGTERM");
    cpSync(etcd.dataDir, `${etcd.dataDir}.copy`, { recursive: true });
    await etcd.start();
    const agent = await until("a node joins", () => cluster.addNode(host, { name: "worker" }));
    const serviceOn = (nodeName) =>
      task(nodeName, { nodeName, command: `echo $$; ${IDLE}`, restartPolicy: "Always" });
    await cluster.apply(
      [serviceOn("local"), serviceOn("worker"), task("done", { command: "echo kept" })],
      "--wait",
    );
    const pids = await Promise.all(
      ["local", "worker"].map((name) => until("it has started", () => cluster.ctl("logs", name))),
    );
    const log = await until("the log is saved", () =>
      host.run("sh", "-c", `ls ${cluster.server.dataDir}/blobs/*/logs/1`),
    );

    await lose(etcd);
    await agent.child.printed(/the store has lost writes/);
    await cluster.server.child.printed(/a watch is broken.*|"error":"the store has lost writes/);
    expect((await cluster.try("get", "tasks")).stderr).toMatch(/lost writes.*orchctl restore/);
    await agent.stop();
    await cluster.server.stop();
    expect([...pids.map((pid) => isRunning(Number(pid), "sleep 600")), existsSync(log)]).toEqual([
      true,
      true,
      true,
    ]);
    const { server } = cluster;
    expect(
      (await host.orchctl(["server", "--data-dir", server.dataDir, ...server.flags]).done).stderr,
    ).toMatch(/the store (lost writes|is empty)/);
    await stop();
  },
);

test("a restore is refused, before any write, while a server lives", async () => {
  const { etcd, cluster, stop } = await onEtcd(["--no-agent"]);
  await cluster.ctl("backup", "live.backup");
  await cluster.apply(configMap("late", {}));
  const restore = () =>
    host.orchctl([
      "restore",
      "live.backup",
      "--replace",
      "--data-dir",
      "elsewhere",
      "--etcd",
      etcd.url,
    ]).done;
  expect(await restore()).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("a server is running"),
  });
  expect(await cluster.try("get", "configmaps", "-o", "name")).toMatchObject({
    stdout: "configmap/late\n",
    stderr: "",
  });

  await cluster.server.stop("SIGKILL");
  expect((await restore()).code).toBe(0);
  await cluster.server.start();
  expect(await cluster.ctl("get", "configmaps", "-o", "name")).toBe("");
  await stop();
});

test("when etcd is full, reads and deletions work, and the cure that writes name works too", async () => {
  const { etcd, cluster, stop } = await onEtcd([], ["--quota-backend-bytes", "4000000"]);
  await cluster.apply(pipeline("p", { tasks: [{ name: "a", command: "true" }] }), "--wait");
  const write = (i) =>
    cluster.client.create(ConfigMaps, {
      metadata: { name: `fill-${i}`, namespace: "default" },
      data: { a: "x".repeat(500_000) },
    });
  const filling = async () => {
    for (let i = 0; i < 100; i++) await write(i);
  };
  const { message } = await filling().catch((error) => error);
  await cluster.server.restart();
  expect(await cluster.ctl("get", "configmaps")).toContain("fill-0");

  await cluster.ctl("delete", "configmaps", "--all");
  await cluster.ctl("delete", "pipeline", "p");
  await cluster.server.restart();
  expect(await cluster.ctl("get", "configmaps,pipelines", "-o", "name")).toBe("");
  const remedy = Array.from(message.matchAll(/`etcdctl (.*?)`/g), ([, command]) => command);
  expect(remedy).toEqual(["defrag --cluster", "alarm disarm"]);
  for (const command of remedy) await etcdctl(etcd, ...command.split(" "));
  await until("it writes again", () => write(0));
  await expect.poll(() => cluster.ctl("get", "runs,tasks", "-o", "name")).toBe("");
  await stop();
});

test("a password in the URL logs in to etcd, and is never shown", async () => {
  const [etcd] = await startEtcd([host]);
  for (const command of ["user add root:p@ss-word", "user grant-role root root", "auth enable"]) {
    await etcdctl(etcd, ...command.split(" "));
  }
  const urlWith = (password) => etcd.url.replace("//", `//root:${password}@`);
  const cluster = await Cluster.start(host, {
    flags: ["--etcd", urlWith("p%40ss-word"), "--log-level", "debug"],
  });
  await cluster.apply(task("t", { command: "true" }), "--wait");
  const { stderr } = await cluster.server.stop();
  const refused = await host.orchctl(["server", "--etcd", `${urlWith("p%40ss-word")}/path`]).done;
  expect([stderr, refused.stderr]).toEqual([
    expect.stringContaining('"store":"http://127.0.0.1'),
    expect.stringContaining("root:***@"),
  ]);
  expect(stderr + refused.stderr).not.toContain("ss-word");
  await etcd.stop();
});

test("history is compacted by itself, and another program's keys do not hold reads up", async () => {
  const { etcd, cluster, stop } = await onEtcd(["--no-agent", "--compact-every", "200ms"]);
  await etcdctl(etcd, "put", "/someone-else", "x");
  expect(await cluster.ctl("get", "namespaces")).toContain("default");
  await expect
    .poll(() => etcdctl(etcd, "get", "--rev", "2", "a").catch(String))
    .toContain("compacted");
  await stop();
});

test("two servers never give out the same node port", async () => {
  const { etcd, cluster, stop } = await onEtcd(["--no-agent"]);
  cpSync(`${cluster.server.dataDir}/cluster.key`, `${host.folder}/second/cluster.key`);
  const second = await Cluster.start(host, {
    dataDir: `${host.folder}/second`,
    flags: ["--etcd", etcd.url, "--no-agent"],
  });
  const claim = (on, i) =>
    on.client.request({
      method: "POST",
      path: "/api/v1/namespaces/default/services",
      body: service(`s${on.port}-${i}`, {
        type: "NodePort",
        ports: [{ port: 80, nodePort: 31_000 + i }],
      }),
    });
  for (let i = 0; i < 10; i++) {
    const results = await Promise.allSettled([claim(cluster, i), claim(second, i)]);
    expect(results.filter(({ status }) => status === "fulfilled")).toHaveLength(1);
  }
  await second.server.stop();
  await stop();
});
