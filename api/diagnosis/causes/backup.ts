import {
  type BackupPlan,
  BackupPlans,
  covers,
  isWorthBackingUp,
} from "../../objects/backup-plan.ts";
import type { ApiObject } from "../../objects/meta.ts";
import { nextDue } from "../../objects/pipeline/schedule.ts";
import type { Restore } from "../../objects/restore.ts";
import { byTimeTaken, isDone, type Snapshot, Snapshots } from "../../objects/snapshot.ts";
import { phaseOf } from "../../objects/task.ts";
import { type Volume, Volumes } from "../../objects/volume.ts";
import { formatAge } from "../../schema/units.ts";
import {
  command,
  type Finding,
  healthy,
  progressing,
  type RelatedObject,
  unhealthy,
} from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";

/** A backup is late once the next is due too, but within these bounds of its own due time. */
const LATE_MS = { least: 60_000, most: 6 * 3_600_000 };

function stepsOf(owner: ApiObject, snapshot: ClusterSnapshot): RelatedObject[] {
  return snapshot
    .tasksOf(owner)
    .filter((task) => phaseOf(task) !== "Completed")
    .map((to) => ({ to }));
}

/** A job's message says it all. A check's output is the user's own. */
function failed(owner: ApiObject, message: string, snapshot: ClusterSnapshot): Finding {
  const task = snapshot.tasksOf(owner).find((each) => phaseOf(each) === "Failed");
  const reason =
    task !== undefined && task.spec.job === undefined ? "VerifyFailed" : "BackupFailed";
  const attempt = task?.status.attempts;
  const log = task && attempt ? { task: task.metadata.name, attempt } : undefined;
  return { ...unhealthy(reason, message), log };
}

export function examineOperation(
  operation: Snapshot | Restore,
  snapshot: ClusterSnapshot,
): Finding {
  const { phase, step, message } = operation.status;
  if (phase === "Failed") return failed(operation, `failed: ${message}`, snapshot);
  if (phase === "Completed") {
    return healthy(phase, message ? `completed, but ${message}` : "completed");
  }
  const doing = step === undefined ? "waits for its turn" : `is at the step ${step}`;
  return progressing(phase, message ?? doing, stepsOf(operation, snapshot));
}

export function examinePlan(plan: BackupPlan, snapshot: ClusterSnapshot): Finding {
  const { metadata, spec, status } = plan;
  if (status.message !== undefined) {
    return {
      ...failed(plan, `cannot use its repository: ${status.message}`, snapshot),
      reason: "RepositoryUnusable",
    };
  }
  const backups = snapshot
    .all(Snapshots)
    .filter((each) => each.spec.plan === metadata.name)
    .toSorted(byTimeTaken);
  const volumes = snapshot
    .all(Volumes)
    .filter((each) => covers(plan, each) && each.status.nodeName !== undefined);
  const subjects = [...volumes, ...(spec.cluster ? [undefined] : [])];
  const findings = subjects.flatMap(
    (volume) => troubleWith(plan, volume, backups, snapshot.now) ?? [],
  );
  const missing = (spec.volumes ?? []).filter((name) => snapshot.find(Volumes, name) === undefined);
  const details = missing.map((name) => `It names volume ${name}, which does not exist.`);
  // A plan may well be applied before its Volumes are.
  if (missing.length > 0 && (status.lastBackupAt ?? status.lastScheduleTime) !== undefined) {
    findings.push(
      unhealthy(
        "BackupFailed",
        `has not backed up volume ${missing.join(", ")}, which does not exist`,
      ),
    );
  }
  const last =
    status.lastBackupAt &&
    `last backed up ${formatAge(status.lastBackupAt, snapshot.now) || "0s"} ago`;
  return { ...(findings[0] ?? healthy("Ready", last ?? "has made no backup yet")), details };
}

/** Without a Volume, it is about the cluster's own backup. */
function troubleWith(
  plan: BackupPlan,
  volume: Volume | undefined,
  all: readonly Snapshot[],
  now: number,
): Finding | undefined {
  const subject = volume ? `volume ${volume.metadata.name}` : "the cluster";
  const backups = all.filter(({ spec }) =>
    volume ? spec.volumes.includes(volume.metadata.name) : spec.volumes.length === 0,
  );
  const again = command(
    "Once that is mended, back up",
    plan,
    `backup backupplan/${plan.metadata.name}`,
  );
  const latest = backups.findLast(isDone);
  if (latest?.status.phase === "Failed") {
    return {
      ...unhealthy("BackupFailed", `failed to back up ${subject}`, again),
      related: [{ to: latest }],
    };
  }
  const lastGood = latest?.status.takenAt;
  const times = [plan.metadata.creationTimestamp, volume?.metadata.creationTimestamp, lastGood];
  if (!isLate(plan, Math.max(...times.map((time) => (time ? Date.parse(time) : 0))), now)) {
    return undefined;
  }
  const since = lastGood
    ? `was last backed up ${formatAge(lastGood, now)} ago`
    : "has never been backed up";
  const related = backups.filter((each) => !isDone(each)).map((to) => ({ to }));
  const advice =
    related.length > 0 ? [] : [{ text: "Check that a server runs the loop `backup`." }];
  return { ...unhealthy("BackupLate", `is late: ${subject} ${since}`, ...advice), related };
}

function isLate({ spec }: BackupPlan, since: number, now: number): boolean {
  const due = spec.schedule === undefined ? undefined : nextDue(spec, since);
  if (due === undefined) return false;
  const gap = (nextDue(spec, due) ?? Infinity) - due;
  return now > due + Math.min(LATE_MS.most, Math.max(LATE_MS.least, gap));
}

/** Those that hold data which no plan backs up. */
export function unplannedVolumes(snapshot: ClusterSnapshot): Volume[] {
  if (!snapshot.shows(BackupPlans)) return [];
  return snapshot
    .all(Volumes)
    .filter((volume) => volume.status.nodeName !== undefined && isWorthBackingUp(volume))
    .filter((volume) => !snapshot.all(BackupPlans).some((plan) => covers(plan, volume)));
}

/** What a Volume's own finding gains from its backups. */
export function backupsOf(
  volume: Volume,
  snapshot: ClusterSnapshot,
): { details: string[]; related: RelatedObject[] } {
  const { lastBackupAt, lastVerifiedAt, heldBy } = volume.status;
  const ago = (time: string): string => `${formatAge(time, snapshot.now) || "0s"} ago`;
  const plans = snapshot.all(BackupPlans).filter((plan) => covers(plan, volume));
  const holder = heldBy === undefined ? undefined : snapshot.named(heldBy);
  return {
    details: [
      ...(unplannedVolumes(snapshot).includes(volume)
        ? ["It is in no BackupPlan, so its data is on one disk only."]
        : []),
      ...(lastBackupAt ? [`It was last backed up ${ago(lastBackupAt)}.`] : []),
      ...(lastVerifiedAt ? [`A backup of it was last verified ${ago(lastVerifiedAt)}.`] : []),
    ],
    related: [
      ...plans.map((to) => ({ to, message: `is in the plan ${to.metadata.name}` })),
      ...(holder ? [{ to: holder, message: `is held by ${heldBy}` }] : []),
    ],
  };
}
