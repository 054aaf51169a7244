import { runtimeOf } from "../../../api/objects/task/accessors.ts";
import type { Runnable } from "../../../system/lifetime.ts";
import { prober } from "../prober/prober.ts";
import { restartController } from "../restart/restart.ts";
import type { TaskAccess } from "../runtime/actions.ts";
import type { Assignment } from "../state/assignment.ts";
import { AttemptCleaner } from "./attempt/cleaner.ts";
import { Runner } from "./attempt/runner.ts";
import { TaskSync } from "./cluster/task-sync.ts";
import type { AgentContext } from "./context.ts";
import { Readers } from "./output/logs.ts";
import { taskAccessOf } from "./rpc/task-access.ts";

export interface TaskLoops {
  /** Keeps the assignments and the cluster's Tasks in step. It needs a server. */
  sync: TaskSync;
  access: TaskAccess;
  readers: Readers;
  /** These act on the assignments, with or without a server. */
  localLoops: Runnable[];
}

/** The loops that take a task from its binding to its clean-up. The simulation runs these too. */
export function taskLoops(agent: AgentContext): TaskLoops {
  const sync = new TaskSync(agent);
  const access = taskAccessOf(agent);
  const readers = new Readers();
  const runner = new Runner(agent, access);
  const cleaner = new AttemptCleaner(agent, readers, sync);
  sync.onSeen.add((key) => cleaner.loop.enqueue(key));
  return {
    sync,
    access,
    readers,
    localLoops: [
      (signal) => runner.loop.run(signal),
      (signal) => cleaner.sweep().then(() => cleaner.loop.run(signal)),
      prober({ ...agent, access }),
      restartController(agent),
      (signal) => agent.assignments.loop(agent, (each) => reopenRelay(agent, each)).run(signal),
    ],
  };
}

/**
 * A task that has outlived the last agent still goes to the server by way of this one. In a loop,
 * this is tried again while Docker is not up.
 */
async function reopenRelay(agent: AgentContext, { task, attempt }: Assignment): Promise<undefined> {
  if (task.spec.injectApiToken && (attempt.state === "starting" || attempt.state === "running")) {
    await agent.apiAddress(runtimeOf(task.spec));
  }
}
