// A Snapshot's steps. `copy` takes the Volumes at one moment into scratch space on their node, so that
// their users never wait for the repository. `upload` stores that copy. `fetch` and `verify` prove it.
// Only then does `prune` drop older snapshots.

import {
  BACKUP_DEFAULTS,
  type BackupPlan,
  BackupPlans,
  RESTORED,
} from "../../../api/objects/backup-plan.ts";
import { controllerOf, isDeleting, refInNamespace, titleOf } from "../../../api/objects/meta.ts";
import { hasOldAgent, isNodeLost, Nodes } from "../../../api/objects/node.ts";
import { type Snapshot, Snapshots } from "../../../api/objects/snapshot.ts";
import { hasFinished, type Task, Tasks } from "../../../api/objects/task.ts";
import { type BackupResult, repositoryHostAccess } from "../../../api/objects/task/backup-job.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { isActive } from "../../../api/objects/task/status.ts";
import { type Volume, Volumes } from "../../../api/objects/volume.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { isOneShot } from "../../../api/objects/workloads.ts";
import { timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import type { Context } from "../../loop/context.ts";
import { hold, release, stopUsers, usersOf } from "./holds.ts";
import { forgetOldFailures, recordListing, snapshotsOf } from "./records.ts";
import {
  cleanUp,
  CommandFailed,
  jobSpec,
  makeScratch,
  removeScratch,
  runStep,
  statusAfter,
  StepFailed,
} from "./steps.ts";

type Status = Snapshot["status"];
/** What changes in the status. Undefined while the step goes on. */
type Progress = Promise<Partial<Status> | undefined>;

/** After this many copies were spoilt by a change to a linked file, none is linked. */
const MAX_REPEATS_WITH_LINKS = 2;
/** Two copies at once could each end the other's pause. */
const COPY_LOCK = "orchctl-backup-copy";

export async function advanceSnapshot(
  context: Context,
  plan: BackupPlan,
  snapshot: Snapshot,
): Promise<void> {
  const { client, clock } = context;
  const next = await statusAfter(
    snapshot.status,
    new SnapshotSteps(context, plan, snapshot).next(),
    clock,
  );
  if (sameJson(next, snapshot.status)) return;
  if (next.phase === "Completed") {
    const update = { ...plan.status, message: undefined, lastBackupAt: next.takenAt };
    await client.updateStatus(BackupPlans, plan, update);
  }
  await client.updateStatus(Snapshots, snapshot, next);
  if (next.finishedAt === undefined) return;
  await cleanUp(client, snapshot);
  await forgetOldFailures(client, plan, snapshot.spec.volumes);
}

class SnapshotSteps {
  readonly #context: Context;
  readonly #plan: BackupPlan;
  readonly #snapshot: Snapshot;
  readonly #names: string[];

  constructor(context: Context, plan: BackupPlan, snapshot: Snapshot) {
    this.#context = context;
    this.#plan = plan;
    this.#snapshot = snapshot;
    this.#names = snapshot.spec.volumes;
  }

  async next(): Progress {
    const { step } = this.#snapshot.status;
    if (step !== undefined) return this[step]();
    if (this.#names.length > 0) return { phase: "Running", step: "copy" };
    if (!this.#plan.spec.cluster) throw new StepFailed("its plan does not include the cluster");
    return { phase: "Running", step: "upload" };
  }

  async copy(): Progress {
    const { consistency = BACKUP_DEFAULTS.consistency, maxPause = BACKUP_DEFAULTS.maxPause } =
      this.#plan.spec;
    const volumes = await this.#volumes();
    const nodeName = await this.#nodeOf(volumes);
    const message = consistency === "Stop" ? await this.#stopUsers(volumes) : undefined;
    if (message !== undefined) return { message };

    const mayLink = (this.#snapshot.status.repeats ?? 0) < MAX_REPEATS_WITH_LINKS;
    const job = jobSpec(this.#plan, {
      step: "copy",
      volumes: this.#names,
      scratch: await this.#scratch("copy"),
      // Under Stop, that is for a task that was already on its way to the node.
      ...(consistency === "None" ? { link: "All" } : { link: mayLink ? "Cold" : "None", maxPause }),
    });
    const result = await this.#run("copy", { ...job, nodeName, lock: COPY_LOCK });
    return result && { step: "upload", pausedMs: result.pausedMs };
  }

  async upload(): Progress {
    const { client } = this.#context;
    for (const volume of await this.#volumes()) {
      if (volume.status.heldBy === titleOf(this.#snapshot)) await release(client, volume);
    }
    const isCluster = this.#names.length === 0;
    const source = isCluster ? { cluster: true } : { scratch: await this.#scratch("copy") };
    const mustExist = await this.#hasUsedRepository();
    const job = jobSpec(this.#plan, { step: "upload", volumes: this.#names, mustExist, ...source });
    const result = await this.#run("upload", { ...job, ...(await this.#placement()) });
    if (result === undefined) return undefined;
    if (result.snapshot === undefined) {
      await removeScratch(client, this.#snapshot);
      return { step: "copy", repeats: (this.#snapshot.status.repeats ?? 0) + 1 };
    }
    const { id, time: takenAt } = result.snapshot;
    await this.#note({ lastBackupAt: takenAt });
    return {
      step: this.#plan.spec.verify && !isCluster ? "fetch" : "prune",
      id,
      takenAt,
      size: result.size,
    };
  }

  async fetch(): Progress {
    const { client } = this.#context;
    const copy = await client.find(
      Volumes,
      refInNamespace(this.#snapshot, `${this.#snapshot.metadata.name}.${this.#numbered("copy")}`),
    );
    if (copy !== undefined && !isDeleting(copy)) await client.delete(Volumes, copy.metadata);
    const scratch = await this.#scratch("restored");
    const job = jobSpec(this.#plan, {
      step: "fetch",
      volumes: this.#names,
      scratch,
      snapshot: this.#snapshot.status.id,
    });
    return (
      (await this.#run("fetch", { ...job, ...(await this.#placement()) })) && { step: "verify" }
    );
  }

  async verify(): Progress {
    const { verify, timeout = BACKUP_DEFAULTS.timeout } = this.#plan.spec;
    if (verify === undefined) return { step: "prune" };
    const spec = {
      timeout,
      tolerations: [{ operator: "Exists" as const }],
      ...withRestored(verify, await this.#scratch("restored")),
    };
    try {
      if ((await this.#run("verify", spec)) === undefined) return undefined;
    } catch (error) {
      if (!(error instanceof StepFailed)) throw error;
      // That says nothing of the data, so a restore may still take it.
      if (!(error instanceof CommandFailed)) {
        throw new StepFailed(`its check could not run: ${error.message}`);
      }
      if (await this.#isRejecting()) return undefined;
      return {
        phase: "Failed",
        failedCheck: true,
        message: `its check did not pass: ${error.message}`,
      };
    }
    const verifiedAt = timestamp(this.#context.clock);
    await this.#note({ lastVerifiedAt: verifiedAt });
    return { step: "prune", verifiedAt };
  }

  /** Puts the verdict in the repository, where a restore finds it after the cluster has gone. */
  async #isRejecting(): Promise<boolean> {
    const job = jobSpec(this.#plan, { step: "reject", snapshot: this.#snapshot.status.id });
    try {
      return (await this.#run("reject", { ...job, ...(await this.#placement()) })) === undefined;
    } catch (error) {
      if (error instanceof StepFailed) return false;
      throw error;
    }
  }

  async prune(): Progress {
    const { client } = this.#context;
    await removeScratch(client, this.#snapshot);
    const job = jobSpec(this.#plan, {
      step: "prune",
      volumes: this.#names,
      keep: this.#plan.spec.keep,
    });
    try {
      const result = await this.#run("prune", { ...job, ...(await this.#placement()) });
      if (result === undefined) return undefined;
      await recordListing(client, this.#plan, result.listing ?? [], this.#names);
      const message =
        result.rivalAt &&
        `another cluster also backed up to this repository, last at ${result.rivalAt}, and its snapshots are passed over. If one of the two has been written off, see that its server is uninstalled`;
      return { phase: "Completed", step: undefined, message };
    } catch (error) {
      if (!(error instanceof StepFailed)) throw error;
      return {
        phase: "Completed",
        message: `older snapshots could not be removed: ${error.message}`,
      };
    }
  }

  /** A path may be another folder on each node, which has had only that node's Volumes. */
  async #hasUsedRepository(): Promise<boolean> {
    const { client } = this.#context;
    const stored = (await snapshotsOf(client, this.#plan)).filter(({ status }) => status.id);
    if (repositoryHostAccess(this.#plan.spec.repository.url) === undefined) {
      return stored.length > 0;
    }
    if (this.#names.length === 0) return stored.some(({ spec }) => spec.volumes.length === 0);
    const node = await this.#nodeOf(await this.#volumes());
    const { items } = await client.list(Volumes, { namespace: this.#plan.metadata.namespace });
    const here = items.flatMap(({ metadata, status }) =>
      status.nodeName === node ? metadata.name : [],
    );
    return stored.some(({ spec }) => spec.volumes.some((name) => here.includes(name)));
  }

  /** Says what it waits for, until no user is left. */
  async #stopUsers(volumes: readonly Volume[]): Promise<string | undefined> {
    const { client } = this.#context;
    const users = await usersOf(client, this.#snapshot, this.#names);
    const isHeld = volumes.some(({ status }) => status.heldBy === titleOf(this.#snapshot));
    // Stopping a one-shot would have it start its work again.
    const busy = isHeld
      ? undefined
      : users.find((task) => isActive(task.status.phase) && isOneShot(task));
    if (busy !== undefined) return `waits for task ${busy.metadata.name} to end`;
    // Its own copy would wait for that one, with the users stopped.
    const copying = isHeld ? undefined : await this.#otherCopy();
    if (copying !== undefined) return `waits for task ${copying.metadata.name} to end`;
    const holder = await hold(client, this.#snapshot, volumes);
    if (holder !== undefined) return `waits for ${holder}`;
    const [left] = await stopUsers(client, this.#snapshot, users, { abandon: false });
    return left && `waits for task ${left.metadata.name} to stop`;
  }

  async #otherCopy(): Promise<Task | undefined> {
    const { namespace } = this.#plan.metadata;
    const { items } = await this.#context.client.list(Tasks, {
      namespace,
      labelSelector: Label.backupPlan,
    });
    return items.find(
      (task) =>
        task.spec.lock === COPY_LOCK &&
        !hasFinished(task) &&
        controllerOf(task)?.uid !== this.#snapshot.metadata.uid,
    );
  }

  async #volumes(): Promise<Volume[]> {
    const { items } = await this.#context.client.list(Volumes, {
      namespace: this.#plan.metadata.namespace,
    });
    return items.filter(({ metadata }) => this.#names.includes(metadata.name));
  }

  async #nodeOf(volumes: readonly Volume[]): Promise<string> {
    const missing = this.#names.find(
      (name) => !volumes.some(({ metadata, status }) => metadata.name === name && status.nodeName),
    );
    if (missing !== undefined) {
      throw new StepFailed(`volume ${missing} does not exist, or has never been used`);
    }
    const [name = "", ...others] = new Set(volumes.map(({ status }) => status.nodeName));
    if (others.length > 0) throw new StepFailed("its volumes are on different nodes");
    const node = await this.#context.client.find(Nodes, { name });
    if (node === undefined || isNodeLost(node)) throw new StepFailed(`node ${name} is lost`);
    if (hasOldAgent(node)) throw new StepFailed(`orchctl on node ${name} is too old for backups`);
    return name;
  }

  /** The cluster's backup never leaves a server's machine unencrypted. */
  async #placement(): Promise<TaskSpec> {
    return this.#names.length === 0
      ? { nodeSelector: { [Label.server]: "true" } }
      : { nodeName: await this.#nodeOf(await this.#volumes()) };
  }

  async #note(facts: Volume["status"]): Promise<void> {
    for (const volume of await this.#volumes()) {
      await this.#context.client.updateStatus(Volumes, volume, { ...volume.status, ...facts });
    }
  }

  #numbered(name: string): string {
    const { repeats } = this.#snapshot.status;
    return repeats === undefined ? name : `${name}-${repeats + 1}`;
  }

  #scratch(purpose: string): Promise<string> {
    return makeScratch(this.#context.client, this.#snapshot, this.#numbered(purpose));
  }

  #run(name: string, spec: TaskSpec): Promise<BackupResult | undefined> {
    return runStep(this.#context, this.#snapshot, {
      name: this.#numbered(name),
      plan: this.#plan.metadata.name,
      spec,
    });
  }
}

function withRestored(spec: TaskSpec, scratch: string): TaskSpec {
  if (spec.image === undefined) {
    return { ...spec, workspace: { volume: scratch, path: RESTORED.path } };
  }
  const mounting = <C extends Pick<TaskSpec, "volumeMounts">>(container: C): C => ({
    ...container,
    volumeMounts: [
      ...(container.volumeMounts ?? []),
      { name: RESTORED.volume, mountPath: RESTORED.path },
    ],
  });
  return {
    ...mounting(spec),
    initContainers: spec.initContainers?.map(mounting),
    sidecars: spec.sidecars?.map(mounting),
    volumes: [...(spec.volumes ?? []), { name: RESTORED.volume, volume: { name: scratch } }],
  };
}
