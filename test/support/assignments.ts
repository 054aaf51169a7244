import { onTestFinished } from "vitest";
import { AssignmentStore } from "../../controllers/node/state/assignment-store.ts";
import { VirtualClock } from "../../hack/sim/virtual-clock.ts";
import { testLog as log } from "./log.ts";

export const KEY = "uid.1";

/** A task that has just been bound to this node, unless `fields` says otherwise. */
export function assignmentOf(spec = {}, fields = {}) {
  return {
    key: KEY,
    task: {
      metadata: { name: "t", namespace: "default", uid: "uid" },
      spec,
      status: { phase: "Scheduled", nodeName: "here", binding: 1 },
    },
    desiredState: "run",
    attempt: { number: 1, state: "waiting" },
    history: [],
    retriesUsed: 0,
    backoffCount: 0,
    pendingCleanup: [],
    kept: [],
    pendingLogUpload: [],
    ...fields,
  };
}

/** Attempt `number`, as running since `agoMs` before now. */
export function runningAttempt(clock, { number = 1, agoMs = 0, ...fields } = {}) {
  const startedAt = new Date(clock.date() - agoMs).toISOString();
  return { number, state: "running", placed: { startedAt }, ...fields };
}

/** Runs one of a node's loops until the test ends, on a virtual clock and a store with no disk. */
export function startNodeLoop(loop) {
  const clock = new VirtualClock();
  const assignments = new AssignmentStore({ load: () => [], save: () => {} });
  const stop = new AbortController();
  const stopped = loop({ assignments, clock, log })(stop.signal);
  onTestFinished(() => {
    stop.abort();
    return stopped;
  });
  return { clock, assignments };
}
