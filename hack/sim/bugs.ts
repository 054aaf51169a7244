import { isReady, type Task } from "../../api/objects/task.ts";
import { gateOf } from "../../api/objects/task/gate.ts";
import { onNodeLossOf } from "../../api/objects/task/writers.ts";
import { goBack } from "../../controllers/cluster/release/go-back.ts";
import { SchedulerCache } from "../../controllers/cluster/scheduler/cache.ts";
import { Locks } from "../../controllers/cluster/scheduler/locks.ts";
import { Predecessors } from "../../controllers/node/agent/attempt/predecessors.ts";
import { runProbe } from "../../controllers/node/runtime/actions.ts";
import { AssignmentStore } from "../../controllers/node/state/assignment-store.ts";
import { type Patch, wrapExport, wrapMethod } from "./patch.ts";

/** A change to one place in the product, which the simulation has to notice. */
export interface Bug {
  patch: Patch;
  /** The violation that shows it. */
  shows: RegExp;
  /** Where the test starts to look for it, if the first seeds are known not to show it. */
  firstSeed?: number;
}

function completedIfReady(task: Task | undefined): Task | undefined {
  if (task === undefined || !isReady(task)) return task;
  return { ...task, status: { ...task.status, phase: "Completed" } };
}

export const BUGS: Record<string, Bug> = {
  // The scheduler counts a binding only once its watch has shown it.
  "uncounted-binding": {
    patch: wrapMethod(SchedulerCache.prototype, "setTask", (real, task, status) => {
      const isUnseen = status !== undefined && status !== task.status;
      return isUnseen ? false : real(task, status);
    }),
    shows: /overcommitted/,
  },
  "always-replace": {
    patch: wrapExport(onNodeLossOf, () => "Replace" as const),
    shows: /two copies|runs once, started twice/,
    firstSeed: 14,
  },
  "unsaved-ending": {
    patch: wrapMethod(AssignmentStore.prototype, "flush", () => {}),
    shows: /started twice|containers are not exactly|write one folder/,
  },
  "unguarded-writer": {
    patch: wrapMethod(Predecessors.prototype, "holdOf", () => undefined),
    shows: /write one folder/,
  },
  // While the engine is down, a port that does not answer is given the benefit of the doubt.
  "trusting-prober": {
    patch: wrapExport(runProbe, (real, action, assignment, how) =>
      real(action, assignment, { ...how, asClient: false }),
    ),
    shows: /stays ready/,
  },
  // A dependency that is merely running passes for one that has ended.
  "eager-gate": {
    patch: wrapExport(gateOf, (real, task, lookup) =>
      real(task, { ...lookup, task: (key) => completedIfReady(lookup.task(key)) }),
    ),
    shows: /started before/,
  },
  "open-lock": {
    patch: wrapMethod(Locks.prototype, "ask", () => undefined),
    shows: /hold one lock/,
  },
  // A Release that has failed says that it went back, and writes nothing.
  "idle-rollback": {
    patch: wrapExport(goBack, async (_real, _work, { status }) => ({
      ...status,
      phase: "RolledBack" as const,
    })),
    shows: /not wholly/,
    firstSeed: 20,
  },
};
