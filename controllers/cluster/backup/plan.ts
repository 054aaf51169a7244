// A plan does one thing at a time, since some of restic's work locks the repository.

import { type BackupPlan, BackupPlans, volumeGroupsOf } from "../../../api/objects/backup-plan.ts";
import { isDeleting, refInNamespace, refOf } from "../../../api/objects/meta.ts";
import { latestDue, nextDue } from "../../../api/objects/pipeline/schedule.ts";
import { isDone, type Snapshot, snapshotDraft, Snapshots } from "../../../api/objects/snapshot.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { Volumes } from "../../../api/objects/volume.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { sha256 } from "../../../system/digest.ts";
import { byText, sameJson } from "../../../system/json.ts";
import type { Context } from "../../loop/context.ts";
import type { Result } from "../../loop/reconciler.ts";
import { adoptFound, recordListing } from "./records.ts";
import { advanceSnapshot } from "./snapshot.ts";
import { jobSpec, runStep, StepFailed } from "./steps.ts";

const LOOK_AGAIN_MS = 500;
const REOPEN_MS = 60_000;

export async function reconcilePlan(context: Context, key: string): Promise<Result> {
  const { client, clock } = context;
  const ref = refOf(key);
  const plan = await client.find(BackupPlans, ref);
  const { items, metadata: listed } = await client.list(Snapshots, { namespace: ref.namespace });
  const open = items.filter(
    (each) => each.spec.plan === ref.name && !isDone(each) && !isDeleting(each),
  );
  if (plan === undefined) {
    const status = {
      phase: "Failed",
      message: `there is no BackupPlan ${ref.name}`,
      finishedAt: timestamp(clock),
    } as const;
    for (const snapshot of open) await client.updateStatus(Snapshots, snapshot, status);
    return undefined;
  }
  if (isDeleting(plan)) return undefined;

  for (const found of open.filter(({ spec }) => spec.id !== undefined)) {
    await adoptFound(client, found);
  }
  const waiting = open.filter(({ spec }) => spec.id === undefined).toSorted(inTurn);
  const now = clock.date();
  if (await startDue(context, plan, waiting)) return { againInMs: 0 };
  const [first] = waiting;
  if (first?.status.phase !== "Running" && (await isOpening(context, plan, listed.epoch))) {
    return { againInMs: LOOK_AGAIN_MS };
  }
  if (first !== undefined) {
    await advanceSnapshot(context, plan, first);
    return { againInMs: LOOK_AGAIN_MS };
  }
  const due = plan.spec.schedule === undefined ? undefined : nextDue(plan.spec, now);
  // The wall clock may jump, so a long wait is taken in parts.
  return { againInMs: Math.min(REOPEN_MS, (due ?? Infinity) - clock.date()) };
}

/** The cluster's own backup goes last, so that it knows of the Volumes'. */
function inTurn(a: Snapshot, b: Snapshot): number {
  const rank = ({ status, spec }: Snapshot): number =>
    status.phase === "Running" ? 0 : 1 + Number(spec.volumes.length === 0);
  return rank(a) - rank(b) || byText(a.metadata.creationTimestamp, b.metadata.creationTimestamp);
}

/** Of the due times that have passed only the last counts, and none while the last round is still going. */
async function startDue(
  { client, clock }: Context,
  plan: BackupPlan,
  waiting: readonly Snapshot[],
): Promise<boolean> {
  const { metadata, spec, status } = plan;
  const after = Date.parse(status.lastScheduleTime ?? metadata.creationTimestamp);
  const due = spec.schedule === undefined ? undefined : latestDue(spec, after, clock.date());
  if (due === undefined) return false;
  const prefix = `${metadata.name}-${new Date(due)
    .toISOString()
    .replaceAll(/[-:]|\.\d+Z/g, "")
    .replace("T", "-")}`;
  if (waiting.some((each) => !each.metadata.name.startsWith(prefix))) return false;

  const { namespace } = metadata;
  const [volumes, tasks] = [
    await client.list(Volumes, { namespace }),
    await client.list(Tasks, { namespace }),
  ];
  const groups = [
    ...volumeGroupsOf(plan, volumes.items, tasks.items),
    ...(spec.cluster ? [[]] : []),
  ];
  for (const [i, names] of groups.entries()) {
    const draft = snapshotDraft(
      plan,
      { name: i === 0 ? prefix : `${prefix}-${i + 1}` },
      { volumes: names },
    );
    await ignoreErrors(["AlreadyExists"], client.create(Snapshots, draft));
  }
  await client.updateStatus(BackupPlans, plan, {
    ...status,
    lastScheduleTime: new Date(due).toISOString(),
  });
  return true;
}

/**
 * Tries the repository of a new or changed plan, or of one in a restored cluster, and learns what it
 * holds. After a failure it tries now and then.
 */
async function isOpening(
  context: Context,
  plan: BackupPlan,
  epoch: string | undefined,
): Promise<boolean> {
  const { client, clock } = context;
  const { metadata, status } = plan;
  const isTried =
    status.observedGeneration === metadata.generation && status.observedEpoch === epoch;
  const task = await client.find(Tasks, refInNamespace(plan, `${metadata.name}.open`));
  const spec = {
    ...jobSpec(plan, { step: "open" }),
    timeout: "10m",
    // Two that made one repository at once would each write a key, and spoil it.
    lock: `orchctl-open-${sha256(plan.spec.repository.url).slice(0, 16)}`,
    onNodeLoss: "Replace",
  } as const;
  const isWanted = !isTried || status.message !== undefined;
  if (task !== undefined) {
    const isOutdated = !sameJson(
      [task.spec.job?.backup?.repository, task.spec.envFrom],
      [plan.spec.repository.url, spec.envFrom],
    );
    const hasRested = clock.date() - Date.parse(task.status.finishedAt ?? "") > REOPEN_MS;
    if (!isWanted || isOutdated || hasRested) {
      await client.delete(Tasks, task.metadata, { force: true });
      return isWanted;
    }
  }
  if (!isWanted) return false;

  let message: string | undefined;
  try {
    const result = await runStep(context, plan, { name: "open", plan: metadata.name, spec });
    if (result === undefined) return true;
    await recordListing(client, plan, result.listing ?? []);
  } catch (error) {
    if (!(error instanceof StepFailed)) throw error;
    message = error.message;
  }
  if (isTried && message === status.message) return false;
  await client.updateStatus(BackupPlans, plan, {
    ...status,
    observedGeneration: metadata.generation,
    observedEpoch: epoch,
    message,
  });
  return true;
}
