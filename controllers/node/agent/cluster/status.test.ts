import { expect, test } from "vitest";
import { Tasks } from "../../../../api/objects/task.ts";
import { statusOf } from "./status.ts";

test("a deletion waits until the containers have been removed, not just stopped", () => {
  const now = "2030-01-01T00:00:00.000Z";
  const task = {
    metadata: { name: "t", deletionTimestamp: now },
    spec: { image: "busybox" },
    status: { phase: "Running", nodeName: "a" },
  };
  const attempt = { number: 1, state: "ended", termination: { stopped: true, finishedAt: now } };
  const holdWith = (pendingCleanup) =>
    Tasks.deletionWaitsFor({
      ...task,
      status: statusOf(
        {
          task,
          attempt,
          desiredState: "release",
          outcome: "Stopped",
          history: [],
          kept: [],
          pendingCleanup,
        },
        task,
        now,
      ),
    });
  expect([holdWith([{ number: 1 }]), holdWith([])]).toEqual([
    expect.stringContaining("node a"),
    undefined,
  ]);
});
