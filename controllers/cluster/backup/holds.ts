// While a Volume is held, the scheduler binds none of its users. They are stopped by a restart, which
// leaves them waiting to be placed again.

import type { Client } from "../../../api/client/client.ts";
import {
  type ApiObject,
  controllerOf,
  isDeleting,
  refInNamespace,
  titleOf,
} from "../../../api/objects/meta.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { Restores } from "../../../api/objects/restore.ts";
import { isDone, Snapshots } from "../../../api/objects/snapshot.ts";
import {
  isCurrent,
  isStopRequested,
  restartPatch,
  type Task,
  Tasks,
} from "../../../api/objects/task.ts";
import { volumesOf } from "../../../api/objects/task/accessors.ts";
import { isActive, unbound } from "../../../api/objects/task/status.ts";
import { type Volume, Volumes } from "../../../api/objects/volume.ts";
import type { Result } from "../../loop/reconciler.ts";

/** Takes all the Volumes or, if another has one, none, and then returns that other's title. */
export async function hold(
  client: Client,
  holder: ApiObject,
  volumes: readonly Volume[],
): Promise<string | undefined> {
  const heldBy = titleOf(holder);
  const other = volumes.find(({ status }) => (status.heldBy ?? heldBy) !== heldBy);
  if (other !== undefined) return other.status.heldBy;
  for (const volume of volumes.filter(({ status }) => status.heldBy === undefined)) {
    await client.updateStatus(Volumes, volume, { ...volume.status, heldBy });
  }
  return undefined;
}

export async function release(client: Client, volume: Volume): Promise<void> {
  await client.updateStatus(Volumes, volume, { ...volume.status, heldBy: undefined });
}

/** However its holder has ended or gone, a Volume's users get it back. */
export async function releaseIfEnded(client: Client, volume: Volume): Promise<Result> {
  const [kind, name = ""] = volume.status.heldBy?.split("/") ?? [];
  const ref = refInNamespace(volume, name);
  const holder = await (kind === "restore"
    ? client.find(Restores, ref)
    : client.find(Snapshots, ref));
  if (holder !== undefined && !isDone(holder) && !isDeleting(holder)) return { againInMs: 1000 };
  await release(client, volume);
  return undefined;
}

/** Every task that names one of the Volumes, but for the holder's own. */
export async function usersOf(
  client: Client,
  holder: ApiObject,
  names: readonly string[],
): Promise<Task[]> {
  const { items } = await client.list(Tasks, { namespace: holder.metadata.namespace });
  return items.filter(
    (task) =>
      controllerOf(task)?.uid !== holder.metadata.uid &&
      volumesOf(task.spec).some((name) => names.includes(name)),
  );
}

/** Asks each that is on a node to leave it, and returns those. With `abandon`, a lost node is not waited for. */
export async function stopUsers(
  client: Client,
  holder: ApiObject,
  users: readonly Task[],
  { abandon }: { abandon: boolean },
): Promise<Task[]> {
  const active = users.filter(({ status }) => isActive(status.phase));
  for (const task of active) {
    const { status, metadata } = task;
    if (isCurrent(task) && !isDeleting(task) && !isStopRequested(task)) {
      await client.patch(
        Tasks,
        metadata,
        restartPatch(`${titleOf(holder)} (binding ${status.binding})`),
      );
    } else if (abandon && hasReason(status, "NodeLost")) {
      await client.updateStatus(Tasks, task, unbound(status, status.observedGeneration));
    }
  }
  return active;
}
