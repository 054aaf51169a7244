// What the steps of plans, Snapshots and Restores have in common: their Tasks, and their scratch Volumes.

import type { Client } from "../../../api/client/client.ts";
import { BACKUP_DEFAULTS, type BackupPlan, BackupPlans } from "../../../api/objects/backup-plan.ts";
import {
  type ApiObject,
  controllerOf,
  ownedBy,
  refInNamespace,
} from "../../../api/objects/meta.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { isDone } from "../../../api/objects/snapshot.ts";
import { phaseOf, type Task, Tasks } from "../../../api/objects/task.ts";
import {
  type BackupJob,
  type BackupResult,
  RESULT_OUTPUT,
} from "../../../api/objects/task/backup-job.ts";
import { JOB_SECRET_PREFIX } from "../../../api/objects/task/job.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { isFinished } from "../../../api/objects/task/status.ts";
import { type Volume, Volumes } from "../../../api/objects/volume.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { ignoreErrors, isApiError } from "../../../api/wire/status.ts";
import { type Clock, timestamp } from "../../../system/clock.ts";
import { parseJson, unsafeCast } from "../../../system/json.ts";
import type { Context } from "../../loop/context.ts";

/** Ends a Snapshot or a Restore, with this message. */
export class StepFailed extends Error {}

/** The step's command ran to its own end, as opposed to not starting, or being lost with its node. */
export class CommandFailed extends StepFailed {}

/** The status after one more pass. `progress` is what changes in it, or nothing while a step goes on. */
export async function statusAfter<
  S extends { phase: string; message?: string; finishedAt?: string },
>(status: S, progress: Promise<Partial<S> | undefined>, clock: Clock): Promise<S> {
  const change = await progress.catch((error: unknown) => {
    if (!(error instanceof StepFailed)) throw error;
    return { phase: "Failed", message: error.message };
  });
  const next = { ...status, message: undefined, ...change };
  return isDone({ status: next }) ? { ...next, finishedAt: timestamp(clock) } : next;
}

/** A step that cannot start must not hold up the plan's later backups. */
const START_MS = 5 * 60_000;

export function jobSpec(plan: BackupPlan, job: Omit<BackupJob, "plan" | "repository">): TaskSpec {
  const { repository, timeout = BACKUP_DEFAULTS.timeout } = plan.spec;
  const isCopy = job.step === "copy" || job.step === "clone";
  const used = [...(isCopy ? (job.volumes ?? []) : []), ...(job.scratch ? [job.scratch] : [])];
  return {
    job: {
      backup: { ...job, plan: plan.metadata.name, repository: isCopy ? undefined : repository.url },
    },
    envFrom: isCopy
      ? undefined
      : [{ secretRef: { name: repository.secret }, prefix: JOB_SECRET_PREFIX }],
    volumes: used.map((name, i) => ({ name: `volume-${i}`, volume: { name } })),
    tolerations: [{ operator: "Exists" }],
    timeout,
  };
}

/** Makes the step's Task if need be, and returns its result once it has one. Throws StepFailed. */
export async function runStep(
  { client, clock }: Context,
  owner: ApiObject,
  step: { name: string; plan: string; spec: TaskSpec },
): Promise<BackupResult | undefined> {
  const ref = refInNamespace(owner, `${owner.metadata.name}.${step.name}`);
  const task = await client.find(Tasks, ref);
  if (task === undefined) {
    const metadata = {
      ...ref,
      labels: { [Label.backupPlan]: step.plan },
      ownerReferences: [ownedBy(owner)],
    };
    await client
      .create(Tasks, { metadata, spec: await withWriter(client, owner, step.spec) })
      .catch((error: unknown) => {
        throw isApiError(error, "Invalid", "Forbidden") ? new StepFailed(error.message) : error;
      });
    return undefined;
  }
  if (controllerOf(task)?.uid !== owner.metadata.uid) {
    throw new StepFailed(`another task is called ${ref.name}`);
  }
  const failure = failureOf(task, clock.date());
  if (failure !== undefined) {
    throw new (hasRunAndFailed(task) ? CommandFailed : StepFailed)(failure);
  }
  if (phaseOf(task) !== "Completed") return undefined;
  const encoded = task.spec.job && task.status.outputs?.[RESULT_OUTPUT];
  return unsafeCast<BackupResult>(parseJson(Buffer.from(encoded ?? "", "base64").toString()) ?? {});
}

/** The store's epoch, which is new each time that the cluster is restored. */
async function withWriter(client: Client, owner: ApiObject, spec: TaskSpec): Promise<TaskSpec> {
  if (spec.job?.backup === undefined) return spec;
  const { metadata } = await client.list(BackupPlans, { namespace: owner.metadata.namespace });
  return { ...spec, job: { backup: { ...spec.job.backup, writer: metadata.epoch } } };
}

function hasRunAndFailed({ status }: Task): boolean {
  const { phase, startedAt, exitCode } = status;
  return (
    phase === "Failed" &&
    startedAt !== undefined &&
    exitCode !== undefined &&
    !hasReason(status, "OOMKilled", "ExecutableNotFound")
  );
}

function failureOf(task: Task, now: number): string | undefined {
  const { status, metadata } = task;
  const phase = phaseOf(task);
  const said = hasReason(status, "NodeLost")
    ? `node ${status.nodeName ?? status.history?.at(-1)?.nodeName} stopped answering`
    : (status.message ?? `task ${metadata.name} is ${phase}`);
  if (phase === "Completed") return undefined;
  if (isFinished(phase) || hasReason(status, "NodeLost", "ConfigMissing", "VolumeDataMissing")) {
    return said;
  }
  const isOnItsWay = phase === "Running" || hasReason(status, "Pulling", "WaitingForLock");
  return !isOnItsWay && now - Date.parse(metadata.creationTimestamp) > START_MS
    ? `it could not start: ${said}`
    : undefined;
}

export async function makeScratch(
  client: Client,
  owner: ApiObject,
  purpose: string,
  annotations?: Record<string, string>,
): Promise<string> {
  const ref = refInNamespace(owner, `${owner.metadata.name}.${purpose}`);
  const draft = { metadata: { ...ref, annotations, ownerReferences: [ownedBy(owner)] } };
  const volume = (await client.find(Volumes, ref)) ?? (await client.create(Volumes, draft));
  if (controllerOf(volume)?.uid !== owner.metadata.uid) {
    throw new StepFailed(`another volume is called ${ref.name}`);
  }
  return ref.name;
}

export async function removeScratch(client: Client, owner: ApiObject): Promise<void> {
  const { items } = await client.list(Volumes, { namespace: owner.metadata.namespace });
  for (const volume of items.filter(
    (each: Volume) => controllerOf(each)?.uid === owner.metadata.uid,
  )) {
    await ignoreErrors(["NotFound"], client.delete(Volumes, volume.metadata));
  }
}

/** Removes its scratch space and its tasks, but for one that has failed, whose output says why. */
export async function cleanUp(client: Client, owner: ApiObject): Promise<void> {
  const { namespace, uid } = owner.metadata;
  const { items } = await client.list(Tasks, { namespace, labelSelector: Label.backupPlan });
  for (const task of items) {
    if (controllerOf(task)?.uid !== uid || phaseOf(task) === "Failed") continue;
    // A lost node would never confirm, and stops the task by itself when it returns.
    await ignoreErrors(["NotFound"], client.delete(Tasks, task.metadata, { force: true }));
  }
  await removeScratch(client, owner);
}
