import { readFileSync, statSync } from "node:fs";
import { gunzipSync, gzipSync } from "node:zlib";
import { beforeAll, describe, expect, test } from "vitest";
import { crashThroughPipeline, UNHARMED } from "../support/durability.ts";
import { api } from "../support/http.ts";
import { Cluster, configMap, Daemon, IDLE, secret, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
const host = lab.local;

test("server, apply and get -w work as typed, with nothing set up", async () => {
  const server = host.orchctl(["server", "--listen", `127.0.0.1:${await host.freePort()}`]);
  await host.orchctl(["apply", "-f", `${import.meta.dirname}/../../manifests/hello.yaml`]).output();
  await host.orchctl(["get", "tasks", "-w"]).printed(/hello-1\.ship +Completed/);
  expect(statSync(`${host.folder}/.local/share/orchctl/admin.kubeconfig`).mode & 0o777).toBe(0o600);
  expect((await server.stop()).code).toBe(0);
  expect(await host.orchctl(["get", "tasks"]).done).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^error: no server is listening at .* `orchctl server`[^\n]*\n$/),
  });
  expect((await host.orchctl(["run", "t", "--", "true"]).done).stderr).toContain("add --local");
});

test("kill -9 at random points of a pipeline loses no write and runs no step twice", async () => {
  const cluster = await Cluster.start(host);
  expect(await crashThroughPipeline(cluster, 1)).toEqual(UNHARMED);
  await cluster.server.stop();
});

test("a write to a peer that has gone, which raises SIGPIPE, does not stop the server", async () => {
  const cluster = await Cluster.start(host);
  cluster.server.child.signal("SIGPIPE");
  expect(await cluster.apply(task("t", { command: "true" }), "--wait")).toContain("completed");
  await cluster.server.stop();
});

test("a folder or a port that is in use is refused", async () => {
  const cluster = await Cluster.start(host);
  const fails = (message) => ({ code: 1, stderr: expect.stringMatching(message) });
  const { dataDir } = cluster.server;
  expect(await host.orchctl(["server", "--data-dir", dataDir]).done).toMatchObject(
    fails(/another orchctl is using the data folder/),
  );
  expect(
    await host.orchctl(["agent", "--data-dir", dataDir, "--server", cluster.url]).done,
  ).toMatchObject(fails(/another orchctl is using/));
  expect(
    await host.orchctl(["server", "--data-dir", "other", "--listen", `127.0.0.1:${cluster.port}`])
      .done,
  ).toMatchObject(fails(/port is in use.*--listen/));
  await cluster.server.stop();
});

test("get -w carries on across a restart and across compaction, and repeats nothing", async () => {
  const cluster = await Cluster.start(host, { flags: ["--no-agent", "--compact-every", "200ms"] });
  await cluster.apply(configMap("first", {}));
  const watch = cluster.spawn(["get", "configmaps", "-w", "-o", "name"]);
  await watch.printed(/first/);
  const { resourceVersion } = (await api(cluster, "GET", "/api/v1/configmaps")).json().metadata;

  watch.signal("SIGSTOP");
  // Without a later write, the restarted server could go on from that very version.
  await cluster.ctl("create", "secret", "generic", "later");
  await cluster.server.restart("SIGKILL");
  await cluster.apply(configMap("second", {}));
  const old = () =>
    api(
      cluster,
      "GET",
      `/api/v1/configmaps?watch=true&timeoutSeconds=1&resourceVersion=${resourceVersion}`,
    );
  expect((await old()).json()).toMatchObject({
    type: "ERROR",
    object: { code: 410, reason: "Expired" },
  });
  watch.signal("SIGCONT");
  await watch.printed(/second/);
  await cluster.apply(configMap("third", {}));
  await watch.printed(/third/);
  expect(watch.stdout).toBe("configmap/first\nconfigmap/second\nconfigmap/third\n");

  const latest = (await api(cluster, "GET", "/api/v1/configmaps?limit=1")).json().metadata;
  await cluster.apply(configMap("fourth", {}));
  await expect
    .poll(
      async () =>
        (await api(cluster, "GET", `/api/v1/configmaps?limit=1&continue=${latest.continue}`))
          .status,
    )
    .toBe(410);
  await cluster.server.stop();
});

describe("a backup", () => {
  beforeAll(async () => {
    const other = await Cluster.start(host, { flags: ["--no-agent"] });
    await other.ctl("backup", "other.backup");
    await other.server.stop();
  });

  test("restores objects, secrets and logs, and running tasks and watchers carry on", async () => {
    const cluster = await Cluster.start(host, { flags: ["--no-agent"] });
    await cluster.addNode(host, { name: "worker" });
    await cluster.apply(
      [
        secret("db", { password: "plain-as-day" }),
        task("done", { command: "echo kept" }),
        task("going", { command: `echo $$; ${IDLE}`, restartPolicy: "Always" }),
      ],
      "--wait",
    );
    await until("the log is saved", () =>
      host.run("sh", "-c", `ls ${cluster.server.dataDir}/blobs/*/logs/1`),
    );
    const pid = await until("it has started", () => cluster.ctl("logs", "going"));
    await cluster.ctl("backup", "cluster.backup");
    await cluster.apply(secret("late", {}));
    const watch = cluster.spawn(["get", "secrets", "-w"]);
    await watch.printed(/late/);
    await cluster.server.stop();

    expect(
      (await host.orchctl(["restore", "cluster.backup", "--data-dir", cluster.server.dataDir]).done)
        .stderr,
    ).toContain("already holds a cluster");
    await host
      .orchctl(["restore", "cluster.backup", "--data-dir", `${host.folder}/restored`])
      .output();
    await new Daemon("server", host, cluster.server.flags, `${host.folder}/restored`).start();
    await watch.printed(/late +Deleted/);
    expect(atob(await cluster.ctl("get", "secret/db", "-o", "jsonpath={.data.password}"))).toBe(
      "plain-as-day",
    );
    expect(await cluster.ctl("logs", "done")).toBe("kept");
    expect(await until("the node is back", () => cluster.ctl("logs", "going"))).toBe(pid);
    expect((await cluster.task("going")).status).toMatchObject({ phase: "Running", attempts: 1 });
  });

  test("replaces its own cluster in place when asked to, and never another", async () => {
    const cluster = await Cluster.start(host);
    await cluster.ctl("backup", "own.backup");
    await cluster.apply(configMap("late", {}));
    await cluster.server.stop();
    const replaceWith = (file) =>
      host.orchctl(["restore", file, "--replace", "--data-dir", cluster.server.dataDir]);
    expect((await replaceWith("other.backup").done).stderr).toContain("holds another cluster");
    await replaceWith("own.backup").output();
    await cluster.server.start();
    expect(await cluster.ctl("get", "configmaps", "-o", "name")).toBe("");
    expect(await cluster.apply(task("t", { command: "true" }), "--wait")).toContain("completed");
    await cluster.server.stop();
  });

  test.each([
    ["cut short", (bytes) => bytes.subarray(0, -20), /not a whole orchctl backup/],
    [
      "from a later release",
      (bytes) => gzipSync(String(gunzipSync(bytes)).replace('"format":1', '"format":2')),
      /format version 2.*Upgrade/,
    ],
    ["not one at all", () => Buffer.from("hello"), /not a whole orchctl backup/],
  ])("that is %s is refused, and leaves the store empty", async (name, damage, message) => {
    const dataDir = `${host.folder}/${name.replaceAll(" ", "-")}`;
    const file = host.file("damaged", damage(readFileSync(`${host.folder}/other.backup`)));
    expect(await host.orchctl(["restore", file, "--data-dir", dataDir]).done).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(message),
    });
    expect(await host.orchctl(["restore", "other.backup", "--data-dir", dataDir]).output()).toMatch(
      /Restored \d+ objects/,
    );
  });
});
