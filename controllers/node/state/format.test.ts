import { expect, test } from "vitest";
import { fromStored, toStored } from "./format.ts";

// Released agents have written the second of each pair. It must not follow a rename in the code.

const cause = { reason: "NotReady", message: "not yet" };
const placed = { containerID: "c1", address: "10.0.0.2", startedAt: "2030-01-01T00:00:00.000Z" };
const ended = { succeeded: false, reason: "Error", exitCode: 3, finishedAt: placed.startedAt };

const PAIRS = [
  [
    "an assignment",
    {
      key: "uid.1",
      desiredState: "stop",
      attempt: { number: 1, state: "starting" },
      retriesUsed: 1,
      backoffCount: 2,
      pendingCleanup: [{ number: 1, keep: true }],
      kept: [3],
      pendingLogUpload: [4],
    },
    {
      key: "uid.1",
      wish: "stop",
      attempt: { number: 1, state: "starting" },
      retriesUsed: 1,
      streak: 2,
      unretired: [{ number: 1, keep: true }],
      kept: [3],
      unsent: [4],
    },
  ],
  [
    "a waiting attempt",
    { attempt: { number: 1, state: "waiting", waitingReason: cause } },
    { attempt: { number: 1, state: "waiting", hold: cause } },
  ],
  [
    "a running attempt",
    {
      attempt: {
        state: "running",
        placed,
        kill: cause,
        health: { started: true, ready: false, lastProbeFailure: cause, fatalProbeFailure: cause },
      },
    },
    {
      attempt: {
        state: "running",
        placed,
        kill: cause,
        health: { started: true, ready: false, complaint: cause, verdict: cause },
      },
    },
  ],
  [
    "an ended attempt",
    { attempt: { state: "ended", termination: ended } },
    { attempt: { state: "ended", ending: ended } },
  ],
  [
    "a step's outputs, whatever their names",
    { attempt: { termination: { outputs: { wish: "a", desiredState: "b", hold: "c" } } } },
    { attempt: { ending: { outputs: { wish: "a", desiredState: "b", hold: "c" } } } },
  ],
];

test.each(PAIRS)("the released spelling is written for %s", (_, inCode, onDisk) => {
  expect(toStored(inCode)).toStrictEqual(onDisk);
});

test.each(PAIRS)("the released spelling is read for %s", (_, inCode, onDisk) => {
  expect(fromStored(onDisk)).toStrictEqual(inCode);
});
