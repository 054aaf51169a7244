// `backup` and `restore` of Volumes. Each asks the cluster for it, and waits.

import type { Client } from "../api/client/client.ts";
import { fetchAndDiagnose, readSnapshot } from "../api/diagnosis/fetch.ts";
import { stoppedReplicasOf } from "../api/diagnosis/stopped-replicas.ts";
import { type BackupPlan, BackupPlans, volumeGroupsOf } from "../api/objects/backup-plan.ts";
import type { Kind } from "../api/objects/definition.ts";
import { isDeleting, titleOf } from "../api/objects/meta.ts";
import { type Restore, Restores } from "../api/objects/restore.ts";
import {
  byTimeTaken,
  isDone,
  type Snapshot,
  snapshotDraft,
  Snapshots,
} from "../api/objects/snapshot.ts";
import { Tasks } from "../api/objects/task.ts";
import { volumesOf } from "../api/objects/task/accessors.ts";
import { Volumes } from "../api/objects/volume.ts";
import { formatBytes } from "../api/schema/units.ts";
import { ignoreErrors } from "../api/wire/status.ts";
import { badUsage, failure, interruption } from "./exit.ts";
import { builtInNamed } from "./kinds.ts";
import { ExplanationText } from "./output/explanation.ts";
import { note, print, warn } from "./output/terminal.ts";
import type { Session } from "./session.ts";
import { assertNoneUnclaimed, claimFolder } from "./unclaimed-data.ts";
import { awaitObject, ifTimedOut, withDeadline } from "./watching.ts";

export interface BackupFlags {
  plan?: string;
  timeout?: number;
}

export interface RestoreFlags extends BackupFlags {
  snapshot?: string;
  from?: string;
  as?: string;
  node?: string;
  folder?: string;
}

const DOING = {
  copy: "Copying on the node",
  upload: "Uploading",
  fetch: "Fetching the data",
  verify: "Running the plan's check",
  prune: "Removing old snapshots",
  stop: "Stopping any task that uses the volume",
  swap: "Swapping the data in",
};

/** The name in an argument such as `volume/NAME`, if it is of that kind. Any other argument is a file. */
export function nameIn(argument: string | undefined, kind: Kind): string | undefined {
  const [, word = "", name] = /^([^/]+)\/([^/]+)$/.exec(argument ?? "") ?? [];
  return builtInNamed(word) === kind ? name : undefined;
}

export async function backUp(
  session: Session,
  target: { volume?: string; plan?: string },
  flags: BackupFlags,
): Promise<void> {
  const { client, namespace } = session;
  const { volume } = target;
  if (volume !== undefined && isDeleting(await client.get(Volumes, { namespace, name: volume }))) {
    throw failure(
      `volume/${volume} is being deleted. \`orchctl cp volume/${volume}:/ saved\` can still read it.`,
    );
  }
  const plan = await planFor(session, volume, target.plan ?? flags.plan);
  const [volumes, tasks] = [
    await client.list(Volumes, { namespace }),
    await client.list(Tasks, { namespace }),
  ];
  const all = volumeGroupsOf(plan, volumes.items, tasks.items);
  const groups =
    volume === undefined
      ? [...all, ...(plan.spec.cluster ? [[]] : [])]
      : all.filter((names) => names.includes(volume));
  if (groups.length === 0) {
    throw failure(
      `${titleOf(plan)} has nothing to back up${volume ? ` in volume ${volume}` : ""}: a volume must be in the plan, have been used, and not be one that a restore has replaced`,
    );
  }
  if (volume === undefined) warnOfLeftOut(plan, all.flat());
  const made: Snapshot[] = [];
  for (const names of groups) {
    made.push(
      await client.create(
        Snapshots,
        snapshotDraft(plan, { generateName: `${plan.metadata.name}-` }, { volumes: names }),
      ),
    );
  }
  const signal = interruption();
  const failures: unknown[] = [];
  for (const snapshot of made) {
    const ended = await follow(client, Snapshots, snapshot, flags, signal);
    const { id = "", size = 0, verifiedAt, phase, message } = ended.status;
    const subject = ended.spec.volumes.map((name) => `volume/${name}`).join(", ") || "the cluster";
    if (phase === "Failed") failures.push(ended);
    else {
      print(
        `Snapshot ${id.slice(0, 8)} holds ${subject} (${formatBytes(size)}B)${verifiedAt ? ", and has passed its check" : ""}.`,
      );
    }
    if (phase !== "Failed" && message !== undefined) warn(message);
  }
  if (failures.length > 0) throw failure();
}

function warnOfLeftOut({ spec }: BackupPlan, taken: readonly string[]): void {
  for (const name of spec.volumes?.filter((each) => !taken.includes(each)) ?? []) {
    warn(`volume ${name} is left out: it does not exist, or has never been used`);
  }
}

export async function restoreVolume(
  session: Session,
  volume: string,
  flags: RestoreFlags,
): Promise<void> {
  const { client, namespace } = session;
  const ref = { namespace, name: volume };
  const { folder, timeout } = flags;
  if (folder !== undefined) {
    if (flags.snapshot ?? flags.from ?? flags.as ?? flags.node ?? flags.plan) {
      throw badUsage("--folder does not go with --snapshot, --from, --as, --node or --plan");
    }
    await claimFolder(client, ref, { folder, timeout });
    return remindOfClusterBackup(client);
  }
  if ((flags.snapshot ?? flags.from ?? flags.as) === undefined) {
    await assertNoneUnclaimed(client, ref);
  }
  const restore = await client.create(Restores, {
    metadata: { namespace, generateName: `${volume.slice(0, 60).replace(/[-.]+$/, "")}-` },
    spec: await restoreSpecOf(session, volume, flags),
  });
  const { from } = restore.spec;
  const { status } = await follow(client, Restores, restore, flags, interruption());
  if (status.phase === "Failed") throw failure();
  const source = from
    ? `volume/${from}`
    : `snapshot ${status.id?.slice(0, 8)} of ${status.takenAt}`;
  print(
    `volume/${flags.as ?? volume} is restored from ${source}, on node ${status.restored?.nodeName}.`,
  );
  if (flags.as === undefined) await tellOfUsers(session, volume);
  if (status.keptAs !== undefined) {
    note(
      `What it held is kept until you run \`orchctl delete volume/${status.keptAs}\`. \`--from ${status.keptAs}\` puts it back.`,
    );
  }
  if (flags.as === undefined) await remindOfClusterBackup(client);
}

async function restoreSpecOf(
  session: Session,
  volume: string,
  flags: RestoreFlags,
): Promise<Restore["spec"]> {
  const { client, namespace } = session;
  const { items } = await client.list(Snapshots, { namespace });
  const known = items
    .filter(({ spec, status }) => spec.volumes.includes(volume) && status.id !== undefined)
    .toSorted(byTimeTaken);
  const { snapshot: given } = flags;
  const record = known.findLast(
    ({ metadata, status }) =>
      given === undefined || metadata.name === given || status.id?.startsWith(given),
  );
  const plan = await planFor(session, volume, flags.plan ?? record?.spec.plan);
  const snapshotId = record?.metadata.name === given ? record?.status.id : given;
  const from = nameIn(flags.from, Volumes) ?? flags.from;
  return { plan: plan.metadata.name, volume, snapshotId, from, as: flags.as, nodeName: flags.node };
}

async function tellOfUsers({ client, namespace }: Session, volume: string): Promise<void> {
  const { items } = await client.list(Tasks, { namespace });
  const stopped = stoppedReplicasOf(items.filter(({ spec }) => volumesOf(spec).includes(volume)));
  if (stopped.length === 0) note("What uses it is starting; see `orchctl get tasks`.");
  for (const warning of stopped) warn(warning);
}

async function remindOfClusterBackup(client: Client): Promise<void> {
  const plans = await ignoreErrors(["Forbidden"], client.list(BackupPlans));
  const { name, namespace } = plans?.items.find(({ spec }) => spec.cluster)?.metadata ?? {};
  if (name === undefined) return;
  note(
    `The cluster's backup does not know of this yet. When you are done, run \`orchctl backup backupplan/${name} -n ${namespace}\`.`,
  );
}

async function planFor(
  { client, namespace }: Session,
  volume: string | undefined,
  name: string | undefined,
): Promise<BackupPlan> {
  if (name !== undefined) return client.get(BackupPlans, { namespace, name });
  const { items } = await client.list(BackupPlans, { namespace });
  const [plan, ...others] = items.filter(
    ({ spec }) => spec.volumes?.includes(volume ?? "") ?? true,
  );
  if (plan === undefined) {
    throw failure(`volume/${volume} is in no BackupPlan. See \`orchctl explain backupplan\`.`);
  }
  if (others.length === 0) return plan;
  throw badUsage(
    `volume/${volume} is in several plans, so give --plan: ${[plan, ...others].map(({ metadata }) => metadata.name).join(", ")}`,
  );
}

/** Says what it is doing until it has ended and, if it has failed, why. */
async function follow<T extends Snapshot | Restore>(
  client: Client,
  kind: Kind<T>,
  operation: T,
  { timeout }: BackupFlags,
  signal: AbortSignal,
): Promise<T> {
  const title = titleOf(operation);
  const said = new Set<string | undefined>();
  const decide = (latest: T | undefined): T | undefined => {
    if (latest === undefined) throw failure(`${title} was deleted`);
    if (isDone(latest)) return latest;
    const { step, message } = latest.status;
    const line = message === undefined ? step && DOING[step] : `It ${message}`;
    if (line !== undefined && !said.has(line)) note(`${line} ...`);
    said.add(line);
    return undefined;
  };
  const ended = await withDeadline(timeout, signal, (bounded) =>
    awaitObject(client, kind, operation.metadata, decide, bounded),
  )
    .catch(ifTimedOut(() => `${title} carries on; see \`orchctl why ${title}\``))
    .finally(
      () =>
        signal.aborted &&
        note(`It carries on in the cluster. \`orchctl delete ${title}\` ends it.`),
    );
  if (ended.status.phase === "Failed") {
    const explanation = await fetchAndDiagnose(
      client,
      ended,
      await readSnapshot(client, ended.metadata.namespace),
    );
    process.stderr.write(`${new ExplanationText(process.stderr).full(explanation)}\n`);
  }
  return ended;
}
