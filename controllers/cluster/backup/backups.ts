// Backups and restores. Each is a series of steps that run as Tasks, and is on record in its status
// before it acts, so that a new leader carries on where the last one stopped.

import { BackupPlans } from "../../../api/objects/backup-plan.ts";
import { type ApiObject, controllerOf, keyOf, refInNamespace } from "../../../api/objects/meta.ts";
import { Restores } from "../../../api/objects/restore.ts";
import { Snapshots } from "../../../api/objects/snapshot.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { Volumes } from "../../../api/objects/volume.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { runAll } from "../../../system/lifetime.ts";
import { informerOf, type Loop } from "../../loop/context.ts";
import { managerKey, Reconciler } from "../../loop/reconciler.ts";
import { releaseIfEnded } from "./holds.ts";
import { reconcilePlan } from "./plan.ts";
import { advanceRestore } from "./restore.ts";
import { followSuperseded } from "./superseded.ts";

/** The informers only say when to look. Each pass reads afresh, since acting on an old view could cost data. */
export const runBackups: Loop = (context, signal) => {
  const stepTasks = (): ReturnType<typeof informerOf<ApiObject>> =>
    informerOf<ApiObject>(context, Tasks, { labelSelector: Label.backupPlan });

  const plans = new Reconciler({ ...context, reconcile: (key) => reconcilePlan(context, key) })
    .watch(informerOf(context, BackupPlans))
    .watch(informerOf(context, Snapshots), (snapshot) =>
      keyOf(refInNamespace(snapshot, snapshot.spec.plan)),
    )
    .watch(stepTasks(), (task) =>
      controllerOf(task)?.kind === Restores.kind
        ? undefined
        : keyOf(refInNamespace(task, task.metadata.labels?.[Label.backupPlan] ?? "")),
    );
  const restores = new Reconciler({ ...context, reconcile: (key) => advanceRestore(context, key) })
    .watch(informerOf(context, Restores))
    .watch(stepTasks(), managerKey(Restores));

  const volumes = informerOf(context, Volumes);
  const placements = new Reconciler({
    ...context,
    async reconcile(key) {
      const volume = volumes.get(key);
      if (volume?.status.heldBy !== undefined) return releaseIfEnded(context.client, volume);
      return volume?.status.supersededBy ? followSuperseded(context, key) : undefined;
    },
  }).watch(volumes);

  return runAll(
    signal,
    [plans, restores, placements].map((each) => (stop) => each.run(stop)),
  );
};
