// What a Compose service's pulled image keeps under VOLUME may be a database that was never given a
// volume. It outlasts its task's stay on the node, since a backup or a restore ends that for a while.

import { readdir, stat, utimes } from "node:fs/promises";
import { every } from "../../../system/clock.ts";
import { messageOf, unlessMissing } from "../../../system/errors.ts";
import type { Runnable } from "../../../system/lifetime.ts";
import type { AgentContext } from "./context.ts";

const EXPIRE_EVERY_MS = 3_600_000;
const KEEP_MS = 86_400_000 + EXPIRE_EVERY_MS;

export function imageDataExpirer(agent: AgentContext): Runnable {
  const { assignments, clock, log } = agent;
  const isPresent = (uid: string): boolean =>
    assignments.list().some(({ task }) => task.metadata.uid === uid);
  return async (signal) => {
    await every(clock, EXPIRE_EVERY_MS, signal, async () => {
      await expireImageData(agent, isPresent).catch((error: unknown) =>
        log.warn({ error: messageOf(error) }, "could not remove the data of tasks that have left"),
      );
    });
  };
}

/** A folder's time says when its task was last here. */
export async function expireImageData(
  { clock, erase, folders }: Pick<AgentContext, "clock" | "erase" | "folders">,
  isPresent: (taskUid: string) => boolean,
): Promise<void> {
  for (const uid of (await unlessMissing(readdir(folders.imageData))) ?? []) {
    const folder = folders.imageDataOf(uid);
    const { mtimeMs } = await stat(folder);
    const now = new Date(clock.date());
    if (isPresent(uid)) await utimes(folder, now, now);
    else if (now.getTime() - mtimeMs > KEEP_MS) await erase(folder);
  }
}
