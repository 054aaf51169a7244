// Pausing a Volume's users for a backup. What is about to be paused is first written to a file beside the
// Volume's folder, so that whichever of the job and the agent survives can undo it.

import { existsSync, readFileSync, realpathSync, statSync, writeFileSync } from "node:fs";
import { parseJson, unsafeCast } from "../../../../system/json.ts";
import { signalProcess } from "../../../../system/signals.ts";
import { isWithin } from "../../../../system/trees.ts";
import { type Engine, ignoring } from "../docker/engine.ts";
import { type Freezer, freezerOf } from "./freezer.ts";

interface Paused {
  containers: string[];
  /** Process groups. */
  groups: number[];
}

/** A probe that fails this soon after a pause may be answering for it. */
const RECOVERY_MS = 1000;
const STUCK_MS = 2000;
const UNPAUSES = 5;

export function pauseFileOf(folder: string): string {
  return `${folder}.pause`;
}

/** The containers that are running, and have any part of the folders mounted for writing. */
export async function writersOf(
  engine: Engine | undefined,
  folders: readonly string[],
): Promise<string[]> {
  const roots = folders.flatMap((folder) => [folder, realpathSync(folder)]);
  const containers = (await engine?.call((docker) => docker.listContainers())) ?? [];
  return containers
    .filter(({ State }) => State === "running")
    .filter(({ Mounts }) =>
      Mounts.some(({ Source, RW }) => RW && roots.some((root) => isWithin(root, Source))),
    )
    .map(({ Id }) => Id);
}

export async function pause(
  engine: Engine | undefined,
  folders: readonly string[],
  paused: Paused,
): Promise<void> {
  for (const folder of folders) writeFileSync(pauseFileOf(folder), JSON.stringify(paused));
  for (const group of paused.groups) signalProcess(-group, "SIGSTOP");
  await callEach(engine, paused.containers, (own, id) => ask(own, id, "pause"));
}

/** Undoes whatever is on record. It may be called at any time, and again. */
export async function resume(
  engine: Engine | undefined,
  folders: readonly string[],
): Promise<void> {
  for (const file of folders.map(pauseFileOf).filter((each) => existsSync(each))) {
    const paused = unsafeCast<Paused | undefined>(parseJson(readFileSync(file, "utf8")));
    if (paused === undefined) continue;
    for (const group of paused.groups) signalProcess(-group, "SIGCONT");
    await callEach(engine, paused.containers, unpause);
    writeFileSync(file, "");
  }
}

/** An empty file's time says when the last pause ended. */
export function wasPausedSince(folder: string, time: number): boolean {
  const stats = statSync(pauseFileOf(folder), { throwIfNoEntry: false });
  return stats !== undefined && (stats.size > 0 || stats.mtimeMs + RECOVERY_MS >= time);
}

/** Waits for every call, so that none is still under way when a failure is being undone. */
async function callEach(
  engine: Engine | undefined,
  containers: readonly string[],
  call: (engine: Engine, id: string) => Promise<unknown>,
): Promise<void> {
  if (engine === undefined) return;
  const calls = containers.map((id) => call(engine, id));
  await Promise.allSettled(calls);
  await Promise.all(calls);
}

/** A refusal means that the container has gone, or is so already. A pause that has failed is noticed after the copy. */
function ask(engine: Engine, id: string, verb: "pause" | "unpause"): Promise<unknown> {
  return ignoring(
    [404, 409, 500],
    engine.call((docker) => docker.getContainer(id)[verb]()),
  );
}

/**
 * An exec, such as a probe's, that starts just as its container is paused is frozen while Docker holds
 * the container's lock, and no call gets an answer any more. Thawing the cgroup lets it finish. Docker
 * then still counts the container as paused, and unpauses only one that is frozen.
 */
async function unpause(engine: Engine, id: string): Promise<void> {
  let setFrozen: Freezer | undefined;
  try {
    for (let tries = 0; tries < UNPAUSES; tries++) {
      const stuck = setTimeout(() => (setFrozen ??= freezerOf(id))?.(false), STUCK_MS);
      await ask(engine, id, "unpause").finally(() => clearTimeout(stuck));
      if (setFrozen === undefined) return;
      const info = await ignoring(
        [404],
        engine.call((docker) => docker.getContainer(id).inspect()),
      );
      if (info?.State.Paused !== true) return;
      setFrozen(true);
    }
  } finally {
    setFrozen?.(false);
  }
}
