import type { Client } from "../../api/client/client.ts";
import { type ApiObject, controllerOf } from "../../api/objects/meta.ts";
import { hasEnded, Runs, skipFinallyPatch } from "../../api/objects/run.ts";
import { hasFinished, stopPatch, Tasks } from "../../api/objects/task.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import { note } from "../output/terminal.ts";

const LOOK_EVERY_MS = 50;

/** Stops all that a throwaway cluster runs, and waits for that. `hurry` skips the Runs' finally steps. */
export async function windDown(
  client: Client,
  hurry: AbortSignal | undefined,
  signal: AbortSignal,
): Promise<void> {
  const asked = new Set<string>();
  for (; !signal.aborted; await sleep(systemClock, LOOK_EVERY_MS, signal)) {
    const runs = (await client.list(Runs)).items.filter((run) => !hasEnded(run));
    const tasks = (await client.list(Tasks)).items.filter(
      (task) => !hasFinished(task) && controllerOf(task)?.kind !== Runs.kind,
    );
    if (runs.length + tasks.length === 0) return;
    if (asked.size === 0) {
      const hasFinally = runs.some(({ spec }) => spec.snapshot.finally?.length);
      note(`Stopping its tasks...${hasFinally ? " Ctrl-C skips its finally steps." : ""}`);
    }
    const stops = [
      // A child that a finally step uses has to run too. Any other is stopped with its parent.
      ...runs
        .filter(({ spec }) => spec.parent === undefined || hurry?.aborted)
        .map((run) => ({
          kind: Runs,
          object: run,
          patch: hurry?.aborted ? skipFinallyPatch(run) : stopPatch(run),
        })),
      ...tasks.map((task) => ({ kind: Tasks, object: task, patch: stopPatch(task) })),
    ];
    for (const { kind, object, patch } of stops) {
      if (asked.has(JSON.stringify(patch))) continue;
      asked.add(JSON.stringify(patch));
      await ignoreErrors(["NotFound"], client.patch<ApiObject>(kind, object.metadata, patch));
    }
  }
}
