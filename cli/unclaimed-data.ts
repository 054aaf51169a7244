// Data that a node has kept of a Volume, and that the cluster no longer knows of: as when the Volume was
// moved there after the backup from which the cluster has been restored.

import type { Client } from "../api/client/client.ts";
import type { Ref } from "../api/objects/meta.ts";
import { isNodeLost, Nodes, unclaimedOf } from "../api/objects/node.ts";
import { Tasks } from "../api/objects/task.ts";
import { volumesOf } from "../api/objects/task/accessors.ts";
import { isActive } from "../api/objects/task/status.ts";
import { locationOf, type Volume, Volumes } from "../api/objects/volume.ts";
import { ignoreErrors } from "../api/wire/status.ts";
import { sameJson } from "../system/json.ts";
import { failure, interruption } from "./exit.ts";
import { print } from "./output/terminal.ts";
import { awaitObject, ifTimedOut, withDeadline } from "./watching.ts";

const CLAIM_MS = 120_000;

/** Throws if a lost Volume is about to be restored though a node that survives may have later data. */
export async function assertNoneUnclaimed(client: Client, ref: Ref): Promise<void> {
  const nodes = (await ignoreErrors(["Forbidden"], client.list(Nodes)))?.items ?? [];
  const [found] = unclaimedOf(
    ref,
    nodes.filter((node) => !isNodeLost(node)),
  );
  if (found === undefined) return;
  const { nodeName } = (await client.find(Volumes, ref))?.status ?? {};
  if (nodes.some((node) => node.metadata.name === nodeName && !isNodeLost(node))) return;
  throw failure(
    `node ${found.nodeName} has data of volume/${ref.name}, which may be later than any snapshot. Take that with --folder ${found.folder}, or name a snapshot with --snapshot.`,
  );
}

/** Points the Volume at such a folder. The one that it leaves is then unclaimed, so this can be undone. */
export async function claimFolder(
  client: Client,
  ref: Ref,
  { folder, timeout }: { folder: string; timeout?: number },
): Promise<void> {
  const volume = await client.get(Volumes, ref);
  const { items: nodes } = await client.list(Nodes);
  const found = unclaimedOf(ref, nodes).find((each) => each.folder === folder);
  if (found === undefined) {
    throw failure(
      `no node has an unclaimed folder ${folder} of volume/${ref.name}; see \`orchctl doctor\``,
    );
  }
  const { items: tasks } = await client.list(Tasks, { namespace: ref.namespace });
  const user = tasks.find(
    ({ spec, status }) =>
      status.nodeName === found.nodeName &&
      isActive(status.phase) &&
      volumesOf(spec).includes(ref.name),
  );
  if (user !== undefined) {
    throw failure(`first stop task/${user.metadata.name}, which uses the volume on that node`);
  }

  await client.updateStatus(Volumes, volume, { ...volume.status, supersededBy: found });
  const hasMoved = (latest: Volume | undefined): true | undefined =>
    (latest?.status.supersededBy === undefined && sameJson(locationOf(latest), found)) || undefined;
  await withDeadline(timeout ?? CLAIM_MS, interruption(), (signal) =>
    awaitObject(client, Volumes, ref, hasMoved, signal),
  ).catch(ifTimedOut(() => `see \`orchctl why volume/${ref.name}\``));
  print(`volume/${ref.name} has the folder ${folder} on node ${found.nodeName}.`);
}
