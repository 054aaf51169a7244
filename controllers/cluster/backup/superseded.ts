// A cluster that is restored from before a Restore has the Volume in the folder that the Restore
// replaced. That folder's node remembers where the data went on, and says so in the Volume's status.
// If that node is lost, `restore --folder` does.

import { isDeleting, refOf } from "../../../api/objects/meta.ts";
import { folderOf, isReplaced, locationOf, Volumes } from "../../../api/objects/volume.ts";
import { sameJson } from "../../../system/json.ts";
import type { Context } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import type { Result } from "../../loop/reconciler.ts";
import { stopUsers, usersOf } from "./holds.ts";

const LOOK_AGAIN_MS = 500;

/** Points such a Volume at its later data, and takes its users off the node that they wait on. */
export async function followSuperseded(context: Context, key: string): Promise<Result> {
  const { client } = context;
  const volume = await client.find(Volumes, refOf(key));
  const later = volume?.status.supersededBy;
  if (volume === undefined || later === undefined) return undefined;
  if (isReplaced(volume) || isDeleting(volume) || volume.status.heldBy) return undefined;

  if (!sameJson(locationOf(volume), later)) {
    const { items } = await client.list(Volumes);
    if (items.some((other) => sameJson(locationOf(other), later))) return undefined;
    await client.updateStatus(Volumes, volume, { ...volume.status, ...later });
    if (volume.status.nodeName === undefined) return undefined;
    await recordEvent(context, { component: "backup" }, volume, {
      type: "Warning",
      reason: "LaterDataFound",
      message: `it now has its later data, on ${later.nodeName}. What it had is still in the folder ${folderOf(volume)} on ${volume.status.nodeName}`,
    });
    return undefined;
  }

  const users = await usersOf(client, volume, [volume.metadata.name]);
  const elsewhere = users.filter(({ status }) => status.nodeName !== later.nodeName);
  if ((await stopUsers(client, volume, elsewhere, { abandon: true })).length > 0) {
    return { againInMs: LOOK_AGAIN_MS };
  }
  await client.updateStatus(Volumes, volume, { ...volume.status, supersededBy: undefined });
  return undefined;
}
