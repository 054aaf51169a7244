import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { ProcessRuntime } from "../../controllers/agent/process/process-runtime.ts";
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
  unit: { key, attempt: 1, task: { spec } },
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
  expect((await runtime.wait(launch.unit, signal)).exitCode).toBe(7);
});

test("a process does not start on a full disk, and does once there is room", async () => {
  const launch = launchOf("late", { command: "true" });
  expect(() => writeFileSync(`${disk}/filler`, Buffer.alloc(2 ** 21))).toThrow("ENOSPC");
  await expect(runtime.start(launch)).rejects.toThrow("no space left on device");
  rmSync(`${disk}/filler`);
  await runtime.start(launch);
  expect((await runtime.wait(launch.unit, signal)).exitCode).toBe(0);
});
