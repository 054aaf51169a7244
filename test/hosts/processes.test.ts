import { expect, test } from "vitest";
import { ORCHCTL } from "../../hack/lab/host.ts";
import { Cluster, task, useLab } from "../support/lab.ts";

const lab = useLab();

test("output is live, and kept from a killed task, with the Rust coreutils first in PATH", async () => {
  const host = lab.local.withOrchctl(
    "env",
    `PATH=/usr/lib/cargo/bin/coreutils:${process.env.PATH}`,
    process.execPath,
    ORCHCTL,
  );
  const cluster = await Cluster.start(host);
  await cluster.apply(
    task("t", { command: "trap '' TERM; echo live; sleep 600", terminationGracePeriodSeconds: 0 }),
  );
  await expect.poll(() => cluster.ctl("logs", "t")).toBe("live");
  await cluster.ctl("stop", "task/t");
  await cluster.task("t", "Stopped");
  expect(await cluster.ctl("logs", "t")).toBe("live");
  await cluster.server.stop();
});

test("pages that forked processes share count once towards a memory limit", async () => {
  const forking = (name, child) =>
    task(name, {
      resources: { limits: { memory: "300Mi" } },
      command: [
        "python3",
        "-c",
        `import os, time\nb = b"x" * (80 << 20)\nfor i in range(4):\n  if os.fork() == 0: ${child}; break\ntime.sleep(5)`,
      ],
    });
  const cluster = await Cluster.start(lab.local);
  await cluster.tryApply(
    [forking("shared", "pass"), forking("private", "c = bytearray(b); time.sleep(60)")],
    "--wait",
  );
  expect(
    (await cluster.tasks()).map(({ metadata, status }) => [metadata.name, status.reason]),
  ).toEqual([
    ["private", "OOMKilled"],
    ["shared", "Completed"],
  ]);
  await cluster.server.stop();
});
