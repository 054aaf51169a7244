import { diagnose } from "../../../api/diagnosis/diagnose.ts";
import {
  type BackupPlan,
  BackupPlans,
  covers,
  isWorthBackingUp,
} from "../../../api/objects/backup-plan.ts";
import { byName } from "../../../api/objects/order.ts";
import { byTimeTaken, type Snapshot, Snapshots } from "../../../api/objects/snapshot.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { volumesOf } from "../../../api/objects/task/accessors.ts";
import { type Volume, Volumes } from "../../../api/objects/volume.ts";
import { formatBytes } from "../../../api/schema/units.ts";
import { mapValues } from "../../../system/json.ts";
import type { Cell, DetailView, ListView, Table } from "../../protocol.ts";
import type { Context } from "./context.ts";
import { detailOf } from "./detail.ts";
import { ago, type Columns, linkTo, tableOf } from "./table.ts";
import { tasksTable } from "./tasks.ts";

function volumeColumns({
  snapshot,
}: Context): Record<string, (volume: Volume) => Cell | undefined> {
  return {
    Node: ({ status: { nodeName: name } }) => name && linkTo({ kind: "Node", metadata: { name } }),
    Plan: (volume) => {
      const plan = snapshot.all(BackupPlans).find((each) => covers(each, volume));
      if (plan !== undefined) return linkTo(plan);
      return isWorthBackingUp(volume) ? { status: "NoBackup" } : undefined;
    },
    "Backed up": ({ status }) => ago(status.lastBackupAt, snapshot.now),
    Verified: ({ status }) => ago(status.lastVerifiedAt, snapshot.now),
  };
}

function snapshotsTable(
  { snapshot }: Context,
  isWanted: (spec: Snapshot["spec"]) => boolean,
): Table {
  const columns: Columns<Snapshot> = {
    Id: ({ status }) => status.id && { code: status.id.slice(0, 8) },
    Status: ({ status }) => ({ status: status.verifiedAt ? "Verified" : status.phase }),
    Taken: ({ status }) => ago(status.takenAt ?? status.finishedAt, snapshot.now),
    Size: ({ status }) => (status.size === undefined ? undefined : formatBytes(status.size)),
    Holds: ({ spec }) => spec.volumes.join(", ") || "the cluster",
    Detail: ({ status }) => status.message,
  };
  const wanted = snapshot.all(Snapshots).filter(({ spec }) => isWanted(spec));
  return tableOf("Snapshots", wanted.toSorted(byTimeTaken).toReversed(), columns);
}

export function volumesView(context: Context): ListView {
  const { snapshot, route } = context;
  const plans: Columns<BackupPlan> = {
    Name: linkTo,
    Status: (plan) => ({ status: diagnose(plan, snapshot).cause }),
    Schedule: ({ spec }) => (spec.schedule ? { code: spec.schedule } : "none"),
    "Last backup": ({ status }) => ago(status.lastBackupAt, snapshot.now),
    Repository: ({ spec }) => ({ code: spec.repository.url }),
  };
  return {
    type: "list",
    title: "Volumes",
    tables: [
      tableOf(
        "Volumes",
        byName(snapshot.all(Volumes)),
        { Name: linkTo, ...volumeColumns(context) },
        route,
      ),
      tableOf("Backup plans", byName(snapshot.all(BackupPlans)), plans, route),
    ],
  };
}

export function volumeView(context: Context, volume: Volume): DetailView {
  const { name } = volume.metadata;
  const users = context.snapshot.all(Tasks).filter(({ spec }) => volumesOf(spec).includes(name));
  return {
    type: "detail",
    ...detailOf(context, volume, {
      status: volume.status.nodeName === undefined ? "Unused" : "Placed",
      facts: mapValues(volumeColumns(context), (column) => column(volume)),
      actions: [],
      tables: [
        snapshotsTable(context, ({ volumes }) => volumes.includes(name)),
        tasksTable(context, users),
      ],
    }),
  };
}

export function planView(context: Context, plan: BackupPlan): DetailView {
  const { metadata, spec, status } = plan;
  return {
    type: "detail",
    ...detailOf(context, plan, {
      status: diagnose(plan, context.snapshot).cause,
      facts: {
        Schedule: spec.schedule && { code: spec.schedule },
        "Last backup": ago(status.lastBackupAt, context.snapshot.now),
        Repository: { code: spec.repository.url },
      },
      actions: [],
      tables: [snapshotsTable(context, (each) => each.plan === metadata.name)],
    }),
  };
}
