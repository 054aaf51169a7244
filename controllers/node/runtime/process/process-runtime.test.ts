import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { afterAll, expect, test } from "vitest";
import { until } from "../../../../hack/lab/child.ts";
import { collect } from "../../../../system/bytes.ts";
import { systemClock } from "../../../../system/clock.ts";
import { abortable } from "../../../../system/lifetime.ts";
import { runtimeContract } from "../../../../test/support/runtime-contract.ts";
import { textOf } from "../../../../api/wire/timed-log.ts";
import { ProcessRuntime } from "./process-runtime.ts";
import { readStatus } from "./status-file.ts";
import { isRunning } from "./table.ts";

const folder = mkdtempSync(`${tmpdir()}/orchctl é `);
afterAll(() => rmSync(folder, { recursive: true }));

const make = () =>
  new ProcessRuntime({
    clock: systemClock,
    folderOf: ({ key }) => `${folder}/${key}`,
    homeOf: () => undefined,
    env: { PATH: process.env.PATH },
  });

runtimeContract(make);

const { signal } = abortable();

async function started(runtime, key, command) {
  const ref = { key, attempt: 1, task: { spec: { command } } };
  await runtime.start({ ref, container: { command }, env: {} });
  return ref;
}

test("commands that end at once keep their output, however many start together", async () => {
  const runtime = make();
  const outputs = await Promise.all(
    Array.from({ length: 200 }, async (_, i) => {
      const ref = await started(runtime, `quick-${i}`, ["echo", "x"]);
      await runtime.wait(ref, signal);
      return String(await collect(textOf(runtime.logs(ref, false, signal))));
    }),
  );
  expect(new Set(outputs)).toEqual(new Set(["x\n"]));
});

test("a task whose shim is killed is ended and reported lost, and the next one runs", async () => {
  const runtime = make();
  const ref = await started(runtime, "orphan", ["sleep", "600"]);
  const { shim, group } = readStatus(`${folder}/orphan`);
  process.kill(shim.pid, "SIGKILL");
  expect((await runtime.wait(ref, signal)).exitCode).toBeUndefined();
  expect(isRunning(group, "sleep")).toBe(false);
  const next = await until("a new shim runs", () => started(runtime, "next", ["true"]));
  expect((await runtime.wait(next, signal)).exitCode).toBe(0);
});
