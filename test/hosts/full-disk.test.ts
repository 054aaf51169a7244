import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { textOf } from "../../api/wire/timed-log.ts";
import { ProcessRuntime } from "../../controllers/node/runtime/process/process-runtime.ts";
import { Cluster } from "../../hack/lab/cluster.ts";
import { configMap } from "../../hack/lab/manifests.ts";
import { collect } from "../../system/bytes.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { command } from "../../system/command.ts";
import { useLab } from "../support/lab.ts";

const lab = useLab();
const disk = `${lab.local.folder}/disk`;
const { signal } = new AbortController();
const runtime = new ProcessRuntime({
  clock,
  folderOf: ({ key }) => `${disk}/${key}`,
  homeOf: () => disk,
  env: { PATH: process.env.PATH },
});
const launchOf = (key, spec) => ({
  ref: { key, attempt: 1, task: { spec } },
  container: spec,
  env: {},
});

beforeAll(async () => {
  mkdirSync(disk);
  await command("mount", ["-t", "tmpfs", "-o", "size=1m", "tmpfs", disk]);
  lab.defer(() => command("umount", ["--lazy", disk]));
});
beforeEach(() => rmSync(`${disk}/filler`, { force: true }));

test("a process keeps its exit code although the disk filled while it ran", async () => {
  const launch = launchOf("filling", { command: "cat /dev/zero >filler 2>/dev/null; exit 7" });
  await runtime.start(launch);
  expect((await runtime.wait(launch.ref, signal)).exitCode).toBe(7);
});

test("a process does not start on a full disk, and does once there is room", async () => {
  const launch = launchOf("late", { command: "true" });
  expect(() => writeFileSync(`${disk}/filler`, Buffer.alloc(2 ** 21))).toThrow("ENOSPC");
  await expect(runtime.start(launch)).rejects.toThrow("no space left on device");
  rmSync(`${disk}/filler`);
  await runtime.start(launch);
  expect((await runtime.wait(launch.ref, signal)).exitCode).toBe(0);
});

test("a process goes on when its output cannot be saved, and the log says where some is missing", async () => {
  const launch = launchOf("loud", {
    command: "head -c 4000000 /dev/zero; rm ../disk/filler; sleep 0.2; echo alive",
  });
  writeFileSync(`${disk}/filler`, Buffer.alloc(500_000));
  await runtime.start(launch);
  expect((await runtime.wait(launch.ref, signal)).exitCode).toBe(0);
  expect(String(await collect(textOf(runtime.logs(launch.ref, false, signal))))).toMatch(
    /output was lost here[^]*alive\n$/,
  );
  rmSync(`${disk}/loud`, { recursive: true });
});

test("a server whose disk is full still deletes, starts, and takes writes once there is room", async () => {
  const dataDir = `${lab.local.folder}/small`;
  mkdirSync(dataDir);
  await command("mount", ["-t", "tmpfs", "-o", "size=8m", "tmpfs", dataDir]);
  lab.defer(() => command("umount", ["--lazy", dataDir]));
  const cluster = await Cluster.start(lab.local, { dataDir, flags: ["--no-agent"] });
  await cluster.apply(configMap("old", {}));
  expect(() => writeFileSync(`${dataDir}/filler`, Buffer.alloc(2 ** 23))).toThrow("ENOSPC");

  expect((await cluster.tryApply(configMap("new", { a: "x".repeat(100_000) }))).stderr).toContain(
    "is full",
  );
  expect(await cluster.ctl("delete", "configmap", "old")).toContain("deleted");
  await cluster.server.restart();
  rmSync(`${dataDir}/filler`);
  expect(await cluster.apply(configMap("new", {}))).toContain("created");
  await cluster.server.stop();
});
