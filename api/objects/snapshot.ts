import { byText, sameJson } from "../../system/json.ts";
import { problemIf } from "../schema/field-error.ts";
import { dnsName, named, time } from "../schema/scalars.ts";
import { array, boolean, count, described, enumOf, object, string } from "../schema/schema.ts";
import { formatBytes } from "../schema/units.ts";
import type { BackupPlan } from "./backup-plan.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { type Draft, type DraftMetadata, ownedBy } from "./meta.ts";
import { snapshotIdSchema } from "./task/backup-job.ts";

export const OPERATION_NAME = dnsName(100);

/** What the statuses of a Snapshot and a Restore have in common. */
export const operationFields = {
  phase: enumOf("Pending and Running, then one of the others.", [
    "Pending",
    "Running",
    "Completed",
    "Failed",
  ]),
  message: string("Why it has failed, or what it waits for."),
  id: string("The snapshot's id in the repository."),
  takenAt: time("When the snapshot was taken."),
  finishedAt: time("When it ended."),
};

export const Snapshots = define(
  {
    apiVersion: OUR_API,
    kind: "Snapshot",
    plural: "snapshots",
    namespaced: true,
    description:
      "One backup by a BackupPlan. Making one starts it. Deleting one removes only this record of it.",
    fields: {
      spec: object(
        "What it holds. This cannot be changed.",
        {
          plan: named("The BackupPlan."),
          volumes: array(
            "Volumes of one node. With none, it is the cluster's own backup.",
            named(""),
          ),
          id: described("Set for one that was found in the repository.", snapshotIdSchema),
        },
        ["plan", "volumes"],
      ),
      status: object(
        "How far it has come.",
        {
          ...operationFields,
          step: enumOf("What it is doing, or failed in.", [
            "copy",
            "upload",
            "fetch",
            "verify",
            "prune",
          ]),
          repeats: count("How often the copy was made again, because a linked file changed."),
          size: count("The bytes of its files."),
          pausedMs: count("How long the Volumes' users were paused."),
          verifiedAt: time("When the plan's check passed on it."),
          failedCheck: boolean(
            "The check ran, and did not pass. A restore takes it only by its id.",
          ),
        },
        ["phase"],
      ),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    nameRule: OPERATION_NAME,
    initialStatus: { phase: "Pending" },
    columns: [
      { name: "Id", cell: ({ status }) => status.id?.slice(0, 8) },
      { name: "Volumes", cell: ({ spec }) => spec.volumes.join() || "(cluster)" },
      { name: "Phase", cell: ({ status }) => status.phase },
      {
        name: "Verified",
        cell: ({ status }) => (status.failedCheck ? "failed" : status.verifiedAt && "yes"),
      },
      {
        name: "Size",
        cell: ({ status }) => (status.size === undefined ? "" : formatBytes(status.size)),
      },
      { name: "Taken", cell: ({ status }) => status.takenAt?.replace(/\.\d+/, "") },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    validate: ({ spec }, old) =>
      problemIf(old !== undefined && !sameJson(spec, old.spec), ["spec"], "cannot be changed"),
  },
);

export type Snapshot = TypeOf<typeof Snapshots>;

export function isDone({ status }: { status: { phase: string } }): boolean {
  return status.phase === "Completed" || status.phase === "Failed";
}

export function snapshotDraft(
  plan: BackupPlan,
  naming: DraftMetadata,
  spec: Omit<Snapshot["spec"], "plan">,
): Draft<Snapshot> {
  const { name, namespace } = plan.metadata;
  return {
    metadata: { ...naming, namespace, ownerReferences: [ownedBy(plan)] },
    spec: { plan: name, ...spec },
  };
}

/** Oldest first. */
export function byTimeTaken(a: Snapshot, b: Snapshot): number {
  const timeOf = ({ metadata, status }: Snapshot): number =>
    Date.parse(status.takenAt ?? status.finishedAt ?? metadata.creationTimestamp);
  return timeOf(a) - timeOf(b) || byText(a.metadata.name, b.metadata.name);
}
