// The repository is the truth about what has been backed up. Snapshot objects are made to agree with it.

import type { Client } from "../../../api/client/client.ts";
import type { BackupPlan } from "../../../api/objects/backup-plan.ts";
import {
  byTimeTaken,
  isDone,
  type Snapshot,
  snapshotDraft,
  Snapshots,
} from "../../../api/objects/snapshot.ts";
import type { StoredSnapshot } from "../../../api/objects/task/backup-job.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sameJson } from "../../../system/json.ts";

const KEPT_FAILURES = 3;

export async function snapshotsOf(client: Client, { metadata }: BackupPlan): Promise<Snapshot[]> {
  const { items } = await client.list(Snapshots, { namespace: metadata.namespace });
  return items.filter(({ spec }) => spec.plan === metadata.name).toSorted(byTimeTaken);
}

/** `listing` is of the whole plan or, with `volumes`, of the snapshots of just those. */
export async function recordListing(
  client: Client,
  plan: BackupPlan,
  listing: readonly StoredSnapshot[],
  volumes?: readonly string[],
): Promise<void> {
  const unrecorded = new Map(listing.map((stored) => [stored.id, stored]));
  for (const snapshot of await snapshotsOf(client, plan)) {
    const id = snapshot.status.id ?? snapshot.spec.id;
    if (id === undefined || unrecorded.delete(id) || !isDone(snapshot)) continue;
    if (volumes === undefined || sameJson(volumes, snapshot.spec.volumes)) {
      await ignoreErrors(["NotFound"], client.delete(Snapshots, snapshot.metadata));
    }
  }
  for (const { id, time, volumes: names, failedCheck } of unrecorded.values()) {
    const naming = {
      name: `${plan.metadata.name}-${id.slice(0, 8)}`,
      annotations: {
        [Annotation.takenAt]: time,
        ...(failedCheck && { [Annotation.failedCheck]: "true" }),
      },
    };
    const draft = snapshotDraft(plan, naming, { id, volumes: names });
    await ignoreErrors(["AlreadyExists", "Invalid"], client.create(Snapshots, draft));
  }
}

/** Gives one that was found in the repository its status. */
export async function adoptFound(client: Client, snapshot: Snapshot): Promise<void> {
  const { annotations, creationTimestamp } = snapshot.metadata;
  const time = Date.parse(annotations?.[Annotation.takenAt] ?? "") || Date.parse(creationTimestamp);
  const takenAt = new Date(time).toISOString();
  await client.updateStatus(Snapshots, snapshot, {
    phase: "Completed",
    id: snapshot.spec.id,
    takenAt,
    ...(annotations?.[Annotation.failedCheck] && {
      phase: "Failed",
      step: "verify",
      failedCheck: true,
      message: "its check did not pass",
    }),
  });
}

/** Of those that never reached the repository, only the last few of the same Volumes stay. */
export async function forgetOldFailures(
  client: Client,
  plan: BackupPlan,
  volumes: readonly string[],
): Promise<void> {
  const failures = (await snapshotsOf(client, plan)).filter(
    ({ spec, status }) =>
      status.phase === "Failed" && status.id === undefined && sameJson(spec.volumes, volumes),
  );
  for (const { metadata } of failures.slice(0, -KEPT_FAILURES)) {
    await ignoreErrors(["NotFound"], client.delete(Snapshots, metadata));
  }
}
