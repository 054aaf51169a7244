import { readlink, unlink } from "node:fs/promises";
import { runtimeOf } from "../../../api/objects/task/accessors.ts";
import { every } from "../../../system/clock.ts";
import { isSystemError, messageOf } from "../../../system/errors.ts";
import type { Runnable } from "../../../system/lifetime.ts";
import type { Assignment } from "../state/assignment.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "./context.ts";

const TRIM_EVERY_MS = 10 * 60_000;

/** Before an attempt counts as ended, since the next step may want them at once. */
export async function returnCaches(agent: AgentContext, assignment: Assignment): Promise<void> {
  const { spec } = assignment.task;
  const ref = containerRefOf(assignment);
  for (const { name, path } of spec.cache ?? []) {
    if (runtimeOf(spec) === "process") {
      // Its working folder may outlast it.
      const link = await runtimeFor(agent, assignment).resolve(ref, path);
      const target = await readlink(link).catch((error: unknown) =>
        isSystemError(error) ? undefined : Promise.reject(error),
      );
      if (target === agent.caches.pathOf(ref, name)) await unlink(link);
    }
    await agent.caches.giveBack(ref, name);
  }
}

export function cacheTrimmer({ caches, clock, log, erase }: AgentContext): Runnable {
  return async (signal) => {
    await every(clock, TRIM_EVERY_MS, signal, async () => {
      await caches
        .trim(erase, signal)
        .catch((error: unknown) =>
          log.warn({ error: messageOf(error) }, "could not trim the caches"),
        );
    });
  };
}
