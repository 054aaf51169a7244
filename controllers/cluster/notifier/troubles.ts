// What each kind of event means, in terms of a namespace's objects.

import { examineCrashes } from "../../../api/diagnosis/causes/failure.ts";
import type { CertificateCheck } from "../../../api/diagnosis/certificate-expiry.ts";
import { diagnose } from "../../../api/diagnosis/diagnose.ts";
import { abridged } from "../../../api/diagnosis/explanation.ts";
import type { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import { BackupPlans } from "../../../api/objects/backup-plan.ts";
import { type ApiObject, controllerOf, isDeleting, titleOf } from "../../../api/objects/meta.ts";
import { isNodeLost, Nodes } from "../../../api/objects/node.ts";
import type { NotifiedEvent } from "../../../api/objects/notifier.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { Releases } from "../../../api/objects/release.ts";
import { hasEnded, Runs } from "../../../api/objects/run.ts";
import { hasFinished, isReady, phaseOf, type Task, Tasks } from "../../../api/objects/task.ts";
import { backoffOf } from "../../../api/objects/task/accessors.ts";
import type { EndedAttempt } from "../../../api/objects/task/status.ts";
import { formatBytes, millis } from "../../../api/schema/units.ts";
import type { Heartbeat } from "../../../api/wire/node-calls.ts";
import { Multimap } from "../../../system/multimap.ts";
import type { Outcome, Report, Trouble } from "./notice.ts";

/** What is not among a diagnosis's objects. */
export interface Reading {
  heartbeats: readonly Heartbeat[];
  certificates: readonly CertificateCheck[];
}

/** Free disk is low under both of a pair, and has recovered once it is over either of the next. */
const DISK = {
  low: { share: 0.1, bytes: 5 * 2 ** 30 },
  recovered: { share: 0.12, bytes: 6 * 2 ** 30 },
};
/** A task that ran this long before it died is not in a loop. */
const LONG_RUN_MS = 600_000;

export function troublesIn(
  snapshot: ClusterSnapshot,
  { heartbeats, certificates }: Reading,
): Trouble[] {
  const state = (event: NotifiedEvent, object: ApiObject): Trouble => ({
    event,
    key: titleOf(object),
    report: () => explain(object, snapshot),
  });
  return [
    ...snapshot
      .all(Nodes)
      .filter(isNodeLost)
      .map((node) => state("NodeLost", node)),
    ...lowDisks(snapshot, heartbeats),
    ...snapshot
      .all(BackupPlans)
      .filter((plan) => diagnose(plan, snapshot).state === "Unhealthy")
      .map((plan) => state("BackupFailed", plan)),
    ...certificates
      .filter(({ verdict }) => verdict !== "ok")
      .map(({ key, ingress, cause, text }): Trouble => ({
        event: "CertificateExpiring",
        key,
        report: () => ({
          kind: "Ingress",
          name: ingress,
          cause,
          message: `the certificate ${text}`,
        }),
      })),
    ...runSeries(snapshot),
    ...releaseSeries(snapshot),
    ...crashLoops(snapshot),
    ...snapshot
      .all(Tasks)
      .filter((task) => phaseOf(task) === "Pending" && hasReason(task.status, "AwaitingApproval"))
      .map((task) => state("ApprovalNeeded", task)),
  ];
}

function explain(object: ApiObject, snapshot: ClusterSnapshot): Report {
  const { kind, name, cause, chain } = diagnose(object, snapshot);
  const lines = abridged(chain).map((link) =>
    typeof link === "number"
      ? `(${link} more)`
      : `${link.kind.toLowerCase()}/${link.name} ${link.message}`,
  );
  return { kind, name, cause, message: lines.join("\n") };
}

function seriesOf<T extends ApiObject & { status: { finishedAt?: string } }>(
  event: NotifiedEvent,
  snapshot: ClusterSnapshot,
  objects: readonly T[],
  judge: (object: T) => { key: string; failed: boolean },
): Trouble[] {
  const series = new Map<string, Outcome[]>();
  for (const object of objects) {
    const { key, failed } = judge(object);
    const { finishedAt } = object.status;
    if (finishedAt === undefined) continue;
    const outcome = {
      finishedAt,
      name: object.metadata.name,
      failed,
      report: () => explain(object, snapshot),
    };
    series.set(key, [...(series.get(key) ?? []), outcome]);
  }
  return Array.from(series, ([key, outcomes]) => ({ event, key, outcomes }));
}

function runSeries(snapshot: ClusterSnapshot): Trouble[] {
  // A child's failure is told as its parent's.
  const runs = snapshot
    .all(Runs)
    .filter(
      (run) => hasEnded(run) && run.status.phase !== "Stopped" && run.spec.parent === undefined,
    );
  const series = seriesOf("RunFailed", snapshot, runs, ({ spec, status }) => ({
    key: spec.pipeline,
    failed: status.phase === "Failed",
  }));
  // A pipeline whose only Run is being retried has not gone.
  const idle = new Set(
    snapshot
      .all(Runs)
      .map(({ spec }) => spec.pipeline)
      .filter((name) => !series.some(({ key }) => key === name)),
  );
  return [
    ...series,
    ...Array.from(idle, (key): Trouble => ({ event: "RunFailed", key, outcomes: [] })),
  ];
}

function releaseSeries(snapshot: ClusterSnapshot): Trouble[] {
  const releases = snapshot.all(Releases).filter(({ spec }) => !spec.adopted);
  return seriesOf("ReleaseFailed", snapshot, releases, ({ spec, status }) => ({
    key: spec.project,
    failed: status.phase === "Failed" || status.phase === "RolledBack",
  }));
}

/** One for each workload, however many of its tasks crash, and however often. */
function crashLoops(snapshot: ClusterSnapshot): Trouble[] {
  const byWorkload = new Multimap<ApiObject, Task>();
  for (const task of snapshot
    .all(Tasks)
    .filter((each) => !hasFinished(each) && !isDeleting(each))) {
    const owner = controllerOf(task);
    const workload = owner ? snapshot.named(titleOf({ kind: owner.kind, metadata: owner })) : task;
    if (workload !== undefined && workload.kind !== Runs.kind) byWorkload.add(workload, task);
  }
  const troubles: Trouble[] = [];
  for (const [workload, own] of byWorkload.entries()) {
    const tasks = Array.from(own);
    const looping = tasks.find((task) => isLooping(task, snapshot.now));
    if (!tasks.some((task) => task === looping || isUnproved(task, snapshot.now))) continue;
    const {
      kind,
      metadata: { name },
    } = workload;
    const report = looping && ((): Report => ({ ...explain(looping, snapshot), kind, name }));
    troubles.push({ event: "CrashLoop", key: titleOf(workload), report });
  }
  return troubles;
}

function lengthOf({ startedAt, finishedAt }: EndedAttempt): number {
  return startedAt && finishedAt ? Date.parse(finishedAt) - Date.parse(startedAt) : 0;
}

function isCrash(attempt: EndedAttempt): boolean {
  return (
    !hasReason(attempt, "Stopped", "NodeLost", "NodeDeleted") && lengthOf(attempt) < LONG_RUN_MS
  );
}

function isLooping(task: Task, now: number): boolean {
  const crashes = (task.status.history ?? []).slice(-2).filter(isCrash);
  return crashes.length === 2 && examineCrashes(task, now) !== undefined;
}

/** It has yet to run for clearly longer than its last crash took to come. */
function isUnproved(task: Task, now: number): boolean {
  const { history, startedAt = "" } = task.status;
  const last = history?.at(-1);
  const neededMs =
    last && isCrash(last)
      ? Math.max(millis(backoffOf(task.spec).resetAfter), 2 * lengthOf(last))
      : 5000;
  return !isReady(task) || now - Date.parse(startedAt) < neededMs;
}

function lowDisks(snapshot: ClusterSnapshot, heartbeats: readonly Heartbeat[]): Trouble[] {
  return snapshot.all(Nodes).flatMap(({ kind, metadata: { name } }): Trouble[] => {
    const usage = heartbeats.find(({ node }) => node === name)?.usage;
    const [total, free] = usage ? [usage.total.disk, usage.total.disk - usage.used.disk] : [0, 0];
    const isUnder = ({ share, bytes }: typeof DISK.low): boolean =>
      free < share * total && free < bytes;
    // Nothing is known of a node that is silent.
    if (usage !== undefined && !isUnder(DISK.recovered)) return [];
    const message = `node/${name} has only ${formatBytes(free)} of its ${formatBytes(total)} of disk free`;
    return [
      {
        event: "DiskLow",
        key: name,
        report: isUnder(DISK.low) ? () => ({ kind, name, cause: "DiskLow", message }) : undefined,
      },
    ];
  });
}
