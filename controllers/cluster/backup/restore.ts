// A Restore's steps. `fetch` fills a new folder while the Volume's users carry on. `stop` takes them off
// their node. `swap` points the Volume at the new folder, which is one write, so it happens whole or not
// at all. No folder is ever named by two Volumes, since deleting either would erase it.

import { BackupPlans } from "../../../api/objects/backup-plan.ts";
import { isDeleting, type Ref, refInNamespace, refOf, titleOf } from "../../../api/objects/meta.ts";
import { isNodeLost, Nodes } from "../../../api/objects/node.ts";
import { type Restore, Restores } from "../../../api/objects/restore.ts";
import { byTimeTaken, isDone, Snapshots } from "../../../api/objects/snapshot.ts";
import { runtimeOf, volumesOf } from "../../../api/objects/task/accessors.ts";
import { isMeantFor } from "../../../api/objects/task/node-filters.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { isActive } from "../../../api/objects/task/status.ts";
import {
  isReplaced,
  locationOf,
  replacedName,
  type Volume,
  Volumes,
} from "../../../api/objects/volume.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { sameJson } from "../../../system/json.ts";
import type { Context } from "../../loop/context.ts";
import type { Result } from "../../loop/reconciler.ts";
import { hold, release, stopUsers, usersOf } from "./holds.ts";
import { cleanUp, jobSpec, makeScratch, runStep, statusAfter, StepFailed } from "./steps.ts";

type Status = Restore["status"];
type Progress = Promise<Partial<Status> | undefined>;

const LOOK_AGAIN_MS = 250;
const SCRATCH = "restored";

export async function advanceRestore(context: Context, key: string): Promise<Result> {
  const { client, clock } = context;
  const restore = await client.find(Restores, refOf(key));
  if (restore === undefined || isDeleting(restore)) return undefined;
  if (isDone(restore)) return cleanUp(client, restore);
  const next = await statusAfter(restore.status, new RestoreSteps(context, restore).next(), clock);
  if (!sameJson(next, restore.status)) await client.updateStatus(Restores, restore, next);
  return { againInMs: LOOK_AGAIN_MS };
}

class RestoreSteps {
  readonly #context: Context;
  readonly #restore: Restore;
  readonly #target: Ref;

  constructor(context: Context, restore: Restore) {
    this.#context = context;
    this.#restore = restore;
    this.#target = refInNamespace(restore, restore.spec.as ?? restore.spec.volume);
  }

  async next(): Progress {
    const { spec, status } = this.#restore;
    if (status.step !== undefined) return this[status.step]();
    if (spec.as !== undefined && (await this.#find(spec.as)) !== undefined) {
      throw new StepFailed(`volume ${spec.as} exists already`);
    }
    const ahead = await this.#restoreAhead();
    if (ahead !== undefined) return { message: `waits for ${titleOf(ahead)} to choose their node` };
    return { phase: "Running", step: "fetch" };
  }

  async fetch(): Progress {
    const { client } = this.#context;
    const restore = this.#restore;
    const { metadata, spec } = restore;
    const plan = await client.find(BackupPlans, refInNamespace(restore, spec.plan));
    if (plan === undefined) throw new StepFailed(`there is no BackupPlan ${spec.plan}`);
    const users = (await usersOf(client, restore, [this.#target.name])).map((task) => task.spec);
    const needsDocker = users.some((user) => runtimeOf(user) === "docker");
    const scratch = await makeScratch(
      client,
      restore,
      SCRATCH,
      needsDocker ? { [Annotation.runtimes]: "docker" } : undefined,
    );
    if (spec.from !== undefined) {
      await this.#assertClonable(spec.from, users);
      const job = jobSpec(plan, { step: "clone", volumes: [spec.from], scratch });
      const step = { name: "fetch", plan: spec.plan, spec: job };
      return (await runStep(this.#context, restore, step)) && { step: "stop" };
    }
    const { items } = await client.list(Snapshots, { namespace: metadata.namespace });
    const job = jobSpec(plan, {
      step: "fetch",
      volumes: [spec.volume],
      scratch,
      asVolume: true,
      snapshot: spec.snapshotId,
      except: items.flatMap(({ status }) => (status.failedCheck && status.id ? [status.id] : [])),
    });
    const step = {
      name: "fetch",
      plan: spec.plan,
      spec: { ...job, ...(await this.#placement(users)) },
    };
    const { snapshot } = (await runStep(this.#context, restore, step)) ?? {};
    const expected = items
      .filter(
        (each) =>
          each.spec.plan === spec.plan &&
          each.spec.volumes.includes(spec.volume) &&
          each.status.phase === "Completed",
      )
      .filter(({ status }) => (status.finishedAt ?? "") < metadata.creationTimestamp)
      .toSorted(byTimeTaken)
      .at(-1);
    if (
      snapshot &&
      expected &&
      spec.snapshotId === undefined &&
      (expected.status.takenAt ?? "") > snapshot.time
    ) {
      throw new StepFailed(
        `the latest snapshot, ${expected.status.id?.slice(0, 8)}, is damaged or has gone from the repository. To take the one before, of ${snapshot.time}, give --snapshot ${snapshot.id.slice(0, 8)}`,
      );
    }
    return snapshot && { step: "stop", id: snapshot.id, takenAt: snapshot.time };
  }

  async stop(): Progress {
    const { client } = this.#context;
    const { metadata, spec } = this.#restore;
    const restored = locationOf(await this.#find(`${metadata.name}.${SCRATCH}`));
    if (restored === undefined) throw new StepFailed("the restored copy has been deleted");
    const volume =
      (await this.#find(this.#target.name)) ??
      (await client.create(Volumes, {
        metadata: this.#target,
        spec: (await this.#find(spec.volume))?.spec,
      }));
    if (isDeleting(volume)) throw new StepFailed(`volume ${this.#target.name} is being deleted`);
    if (volume.status.heldBy === undefined) {
      // The scheduler may place a new Volume until it is held, so its place is read at the next pass.
      await hold(client, this.#restore, [volume]);
      return undefined;
    }
    const holder = await hold(client, this.#restore, [volume]);
    const message = holder === undefined ? await this.#stopUsers() : `waits for ${holder}`;
    return message === undefined
      ? { step: "swap", restored, replaced: locationOf(volume) }
      : { message };
  }

  async swap(): Progress {
    const { client } = this.#context;
    const { metadata, status } = this.#restore;
    const volume = await this.#find(this.#target.name);
    if (volume === undefined) throw new StepFailed(`volume ${this.#target.name} has been deleted`);
    if (!sameJson(locationOf(volume), status.restored)) {
      const scratch = await this.#find(`${metadata.name}.${SCRATCH}`);
      if (scratch === undefined || isDeleting(scratch) || isDeleting(volume)) {
        throw new StepFailed("the volume or its restored copy has been deleted");
      }
      await client.updateStatus(Volumes, scratch, {});
      await client.updateStatus(Volumes, volume, {
        ...volume.status,
        ...status.restored,
        supersededBy: undefined,
      });
      return undefined;
    }
    const keptAs = await this.#keepReplaced();
    // One that was bound just before the hold may have started on the old folder.
    const message = volume.status.heldBy === undefined ? undefined : await this.#stopUsers();
    if (message !== undefined) return { message };
    await release(client, volume);
    return { phase: "Completed", step: undefined, keptAs };
  }

  /** The copy is made on the source's node, so the Volume's users have to be able to run there. */
  async #assertClonable(name: string, users: readonly TaskSpec[]): Promise<void> {
    const source = await this.#find(name);
    if (source === undefined || isDeleting(source) || !isReplaced(source)) {
      throw new StepFailed(`there is no volume ${name} that a restore has replaced`);
    }
    const writer = (await usersOf(this.#context.client, this.#restore, [name])).find(({ status }) =>
      isActive(status.phase),
    );
    if (writer !== undefined) throw new StepFailed(`${titleOf(writer)} uses volume ${name}`);
    const { nodeName } = source.status;
    for (const other of users.flatMap(volumesOf).filter((each) => each !== this.#target.name)) {
      const home = (await this.#find(other))?.status.nodeName ?? nodeName;
      if (home === nodeName) continue;
      throw new StepFailed(
        `volume ${name} is on ${nodeName}, but volume ${other}, which its task needs too, is on ${home}. Move that first`,
      );
    }
  }

  /** The earlier data becomes a Volume of its own, for the user to look at and delete. */
  async #keepReplaced(): Promise<string | undefined> {
    const { client } = this.#context;
    const { metadata, status } = this.#restore;
    if (status.replaced === undefined) return undefined;
    const name = replacedName(this.#target.name, metadata.uid);
    const draft = {
      metadata: { ...refInNamespace(this.#restore, name), labels: { [Label.replaced]: "true" } },
    };
    const kept = (await this.#find(name)) ?? (await client.create(Volumes, draft));
    if (kept.status.nodeName === undefined) {
      await client.updateStatus(Volumes, kept, {
        ...status.replaced,
        supersededBy: status.restored,
      });
    }
    return name;
  }

  async #stopUsers(): Promise<string | undefined> {
    const { client } = this.#context;
    const users = await usersOf(client, this.#restore, [this.#target.name]);
    const [left] = await stopUsers(client, this.#restore, users, { abandon: true });
    return left && `waits for task ${left.metadata.name} to stop`;
  }

  /** On the Volume's node or, if that is lost, with its users' other Volumes, or wherever those users may run. */
  async #placement(users: readonly TaskSpec[]): Promise<TaskSpec> {
    const { client } = this.#context;
    const { spec } = this.#restore;
    if (spec.nodeName !== undefined) {
      if ((await client.find(Nodes, { name: spec.nodeName })) !== undefined) {
        return { nodeName: spec.nodeName };
      }
      throw new StepFailed(`there is no node ${spec.nodeName}`);
    }
    for (const name of [spec.volume, ...users.flatMap(volumesOf), ...(await this.#siblings())]) {
      const nodeName = (await this.#find(name))?.status.nodeName;
      const node =
        nodeName === undefined ? undefined : await client.find(Nodes, { name: nodeName });
      if (node !== undefined && !isNodeLost(node)) return { nodeName };
    }
    const { nodeSelector, nodeRequirements, tolerations } =
      users.find(({ job }) => job === undefined) ?? {};
    const wanted = { nodeSelector, nodeRequirements, tolerations };
    const { items } = await client.list(Nodes);
    const isUnplaceable =
      items.length > 0 && items.every((node) => !isMeantFor(wanted, node) || isNodeLost(node));
    if (!isUnplaceable) return wanted;
    throw new StepFailed(
      "every node that its users may run on is lost. Restore it with --node, and then let them run there",
    );
  }

  /** The Volumes that were last backed up together with this one, since one task used them all. */
  async #siblings(): Promise<string[]> {
    const { metadata, spec } = this.#restore;
    const { items } = await this.#context.client.list(Snapshots, { namespace: metadata.namespace });
    const holding = items.filter((each) => each.spec.volumes.includes(spec.volume));
    return holding.toSorted(byTimeTaken).at(-1)?.spec.volumes ?? [];
  }

  /** Siblings are restored one at a time, so that they end on one node. */
  async #restoreAhead(): Promise<Restore | undefined> {
    const { namespace, name } = this.#restore.metadata;
    const siblings = await this.#siblings();
    const { items } = await this.#context.client.list(Restores, { namespace });
    return items.find(
      (other) =>
        siblings.includes(other.spec.volume) &&
        !isDone(other) &&
        !isDeleting(other) &&
        (other.status.phase === "Running" || other.metadata.name < name),
    );
  }

  #find(name: string): Promise<Volume | undefined> {
    return this.#context.client.find(Volumes, refInNamespace(this.#restore, name));
  }
}
