import {
  closeSync,
  constants,
  copyFileSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { request } from "node:https";
import Database from "libsql";
import { describe, expect, test } from "vitest";
import { isRunning } from "../../controllers/node/runtime/process/table.ts";
import {
  Cluster,
  configMap,
  deployment,
  IDLE,
  pipeline,
  secret,
  task,
  until,
  useLab,
  volume,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
const refusal = async ({ server }) => {
  const { code, stderr } = await host.orchctl([
    "server",
    "--data-dir",
    server.dataDir,
    ...server.flags,
  ]).done;
  return code === 1 ? stderr : `it exited with ${code}`;
};
const restore = ({ server }, file) =>
  host.orchctl(["restore", file, "--replace", "--data-dir", server.dataDir]).output();

/** A cluster with a service whose process is to survive whatever happens to the store. */
async function withService() {
  const cluster = await Cluster.start(host);
  await cluster.apply(
    task("db", { command: `echo $$; ${IDLE}`, restartPolicy: "Always" }),
    "--wait",
  );
  const pid = Number(await until("it has started", () => cluster.ctl("logs", "db")));
  return {
    cluster,
    store: `${cluster.server.dataDir}/store.db`,
    isAlive: () => isRunning(pid, "sleep 600"),
  };
}

test("a server with no agent and no loops serves", async () => {
  const cluster = await Cluster.start(host, { flags: ["--no-agent", "--controllers", "none"] });
  expect(await cluster.apply(configMap("c", {}))).toContain("created");
  expect((await cluster.server.stop()).code).toBe(0);
});

describe("a store that has lost writes", () => {
  test("is not what a clean stop leaves, even without its log", async () => {
    const { cluster, store, isAlive } = await withService();
    await cluster.server.stop();
    for (const file of [store, `${cluster.server.dataDir}/agent/state.db`]) {
      rmSync(`${file}-wal`, { force: true });
    }
    await cluster.server.start();
    expect([(await cluster.task("db")).status.attempts, isAlive()]).toEqual([1, true]);
    await cluster.server.stop();
  });

  test("is refused if it is empty, and a backup mends it", async () => {
    const { cluster, store, isAlive } = await withService();
    await cluster.ctl("backup", "empty.backup");
    await cluster.server.stop("SIGKILL");
    rmSync(`${store}-wal`);
    expect(await refusal(cluster)).toMatch(/the store is empty.*orchctl restore/);
    // As in a folder of the first release.
    rmSync(`${cluster.server.dataDir}/store.mark`);
    expect(await refusal(cluster)).toContain("the store is empty");

    await restore(cluster, "empty.backup");
    await cluster.server.start();
    expect([(await cluster.task("db")).status.attempts, isAlive()]).toEqual([1, true]);
    await cluster.server.stop();
  });

  test("is refused if one damaged byte has rolled it back, until that is accepted", async () => {
    const { cluster, store, isAlive } = await withService();
    await cluster.apply(configMap("last-acknowledged", {}));
    await cluster.server.stop("SIGKILL");
    const log = readFileSync(`${store}-wal`);
    log[log.indexOf("last-acknowledged")] ^= 1;
    writeFileSync(`${store}-wal`, log);
    const said = await refusal(cluster);
    expect([said, isAlive()]).toEqual([expect.stringContaining("the store has lost writes"), true]);

    rmSync(/delete (\S+store\.mark)/.exec(said)[1]);
    await cluster.server.start();
    expect(await cluster.ctl("get", "configmaps", "-o", "name")).toBe("");
    await cluster.server.stop();
  });

  test("is refused if it is a copy from before a restore", async () => {
    const { cluster, store } = await withService();
    await cluster.ctl("backup", "copy.backup");
    await cluster.server.stop();
    copyFileSync(store, `${store}.old`);
    await restore(cluster, "copy.backup");
    copyFileSync(`${store}.old`, store);
    expect(await refusal(cluster)).toContain("an older copy");
  });
});

describe("damage", () => {
  test.each([
    ["cluster.key", (bytes) => bytes.subarray(0, 100), /cluster\.key is damaged\. Copy it from/],
    [
      "cluster.key",
      (bytes) => String(bytes).replace("PRIVATE KEY", "PRIVATE"),
      /cluster\.key is damaged/,
    ],
    ["store.db", (bytes) => bytes.fill(7, 0, 16), /store\.db is damaged.*orchctl restore/],
    ["store.db", (bytes) => bytes.fill(7, 4096, 4200), /store\.db is damaged/],
    ["agent/state.db", (bytes) => bytes.fill(7, 0, 16), /state\.db is damaged.*join again/],
  ])("to %s is named, with the way out", async (file, damage, message) => {
    const cluster = await Cluster.start(host);
    await cluster.server.stop();
    const path = `${cluster.server.dataDir}/${file}`;
    writeFileSync(path, damage(readFileSync(path)));
    expect(await refusal(cluster)).toMatch(message);
  });

  test("to files that can be made again is mended", async () => {
    const cluster = await Cluster.start(host);
    await cluster.server.stop();
    for (const file of ["server.pem", "admin.kubeconfig", "store.mark"]) {
      writeFileSync(`${cluster.server.dataDir}/${file}`, "server: {{");
    }
    await cluster.server.start();
    expect(await cluster.ctl("get", "namespaces")).toContain("default");
    await cluster.server.stop();
  });

  test("to some rows stops nothing else, and each can be applied again or deleted", async () => {
    const cluster = await Cluster.start(host);
    const objects = [
      secret("bad", { a: "1" }),
      secret("good", { a: "2" }),
      configMap("bad", {}),
      deployment("web", { command: IDLE }),
    ];
    await cluster.apply(objects, "--wait");
    await cluster.server.stop();
    const damage = `UPDATE log SET value = substr(value, 1, 40) || CAST(x'ff' AS TEXT) || substr(value, 50)
      WHERE key LIKE '%/default/bad' OR key LIKE 'objects/deployments%'; PRAGMA wal_checkpoint(TRUNCATE)`;
    new Database(`${cluster.server.dataDir}/store.db`).exec(damage);

    await cluster.server.start();
    expect(cluster.server.child.stderr).toContain("objects/secrets/default/bad");
    expect(await cluster.try("get", "secrets", "-o", "name")).toEqual({
      code: 0,
      stdout: "secret/good\n",
      stderr: expect.stringMatching(/secrets "default\/bad" is damaged.*Apply it again/),
    });
    expect(await cluster.apply(objects[0])).toContain("created");
    expect(await cluster.ctl("delete", "configmap", "bad")).toContain("deleted");
    expect((await cluster.try("get", "configmaps,secrets")).stderr).not.toContain("damaged");
    await cluster.apply(task("later", { command: "true" }), "--wait");
    // Its owner cannot be read, which is not the same as gone.
    expect(await cluster.tasks("app=web")).toMatchObject([
      {
        status: { phase: "Running" },
        metadata: expect.not.objectContaining({ deletionTimestamp: expect.anything() }),
      },
    ]);
    await cluster.server.stop();
  });
});

describe("a restore", () => {
  test("gives the backup's stored objects, and no later ones", async () => {
    const cluster = await Cluster.start(host);
    await cluster.apply(
      pipeline("p", { trigger: "Manual", tasks: [{ name: "a", command: "true" }] }),
    );
    const put = (key, input) =>
      cluster.spawn(["object", "put", key, "--pipeline", "p"], { input }).output();
    await put("kept", "before");
    await cluster.ctl("backup", "objects.backup");
    await Promise.all([put("kept", "after"), put("late", "after")]);
    await cluster.server.stop();
    await restore(cluster, "objects.backup");
    await cluster.server.start();
    expect(await cluster.ctl("object", "get", "kept", "--pipeline", "p")).toBe("before");
    expect((await cluster.try("object", "get", "late", "--pipeline", "p")).code).toBe(1);
    await cluster.server.stop();
  });

  test("leaves the data of a later Volume, and tells a new one of its name where", async () => {
    const cluster = await Cluster.start(host);
    const objects = [
      volume("data", {}),
      task("writer", { command: "echo row >>rows", workspace: { volume: "data", path: "/w" } }),
    ];
    await cluster.ctl("backup", "early.backup");
    await cluster.apply(objects, "--wait");
    await cluster.server.stop();
    await restore(cluster, "early.backup");
    await cluster.server.start();
    await cluster.apply(objects, "--wait");
    const [, folder] = await until("it is told", async () =>
      /is still in (\S+)/.exec(await cluster.ctl("describe", "volume/data")),
    );
    expect(readFileSync(`${folder}/rows`, "utf8")).toBe("row\n");
    await cluster.server.stop();
  });

  test("does not show a task as ready that has died since the backup", async () => {
    const { cluster, isAlive } = await withService();
    await cluster.ctl("backup", "dead.backup");
    await cluster.ctl("delete", "task", "db");
    await cluster.server.stop();
    expect(isAlive()).toBe(false);
    await restore(cluster, "dead.backup");
    await cluster.server.start();
    await cluster.task("db", ({ status }) => status.attempts === 2 && status.ready);
    await cluster.server.stop();
  });
});

describe("a file that was cut short", () => {
  const partialsIn = (folder) =>
    readdirSync(folder, { recursive: true }).filter((name) => name.endsWith(".partial"));

  test("by the server's death is removed at its next start", async () => {
    const cluster = await Cluster.start(host);
    await cluster.apply(
      pipeline("p", { trigger: "Manual", tasks: [{ name: "a", command: "true" }] }),
    );
    const { servers, ca, token } = cluster.access;
    request(`${servers[0]}/apis/orchctl.dev/v1/namespaces/default/pipelines/p/objects/big`, {
      method: "PUT",
      ca,
      headers: { authorization: `Bearer ${token}` },
    })
      .on("error", () => {})
      .write("the beginning");
    await until("the upload has begun", () => partialsIn(cluster.server.dataDir).length === 1);
    await cluster.server.restart("SIGKILL");
    await expect.poll(() => partialsIn(cluster.server.dataDir)).toEqual([]);
    await cluster.server.stop();
  });

  test.each(["SIGINT", "SIGKILL"])(
    "by %s to a backup is gone after the next backup at the latest",
    async (signal) => {
      const cluster = await Cluster.start(host);
      await cluster.apply(
        pipeline("p", { trigger: "Manual", tasks: [{ name: "a", command: "true" }] }),
      );
      // The backup waits at this blob for as long as nothing is written to it.
      const { metadata } = await cluster.json("get", "pipeline/p");
      const shelf = `${cluster.server.dataDir}/blobs/${metadata.uid}/objects`;
      await host.run("sh", "-c", `mkdir -p ${shelf} && mkfifo ${shelf}/slow`);
      const folder = `${host.folder}/backups-${signal}`;
      const backup = cluster.spawn(["backup", `${folder}/one`]);
      await until("it has begun", () => partialsIn(folder).length === 1);
      // This fails until the server reads the blob, which it never would if the backup ended first.
      const writer = await until("the server waits at the blob", () =>
        openSync(`${shelf}/slow`, constants.O_WRONLY | constants.O_NONBLOCK),
      );
      await backup.stop(signal);
      expect(partialsIn(folder)).toHaveLength(signal === "SIGKILL" ? 1 : 0);

      rmSync(`${shelf}/slow`);
      closeSync(writer);
      await cluster.ctl("backup", `${folder}/two`);
      expect(readdirSync(folder)).toEqual(["two"]);
      await cluster.server.stop();
    },
  );
});
