import { sameJson } from "../../system/json.ts";
import { problemIf } from "../schema/field-error.ts";
import { named } from "../schema/scalars.ts";
import { described, enumOf, object, string } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { OPERATION_NAME, operationFields } from "./snapshot.ts";
import { snapshotIdSchema } from "./task/backup-job.ts";
import { locationSchema } from "./volume.ts";

const KEPT_MS = 86_400_000;

export const Restores = define(
  {
    apiVersion: OUR_API,
    kind: "Restore",
    plural: "restores",
    namespaced: true,
    description:
      "Gives a Volume the data of a snapshot. `orchctl restore` makes one, and it is deleted a day after it ends.",
    fields: {
      spec: object(
        "What is restored. This cannot be changed.",
        {
          plan: named("The BackupPlan whose repository has the snapshot."),
          volume: named("The Volume that was backed up."),
          snapshotId: described(
            "Defaults to the latest that has not failed its check.",
            snapshotIdSchema,
          ),
          from: named("In place of a snapshot: a Volume that an earlier Restore has replaced."),
          as: named("A new Volume to make of it, leaving the other alone."),
          nodeName: named("Where it goes. Defaults to the Volume's node, unless that is lost."),
        },
        ["plan", "volume"],
      ),
      status: object(
        "How far it has come.",
        {
          ...operationFields,
          step: enumOf("What it is doing, or failed in.", ["fetch", "stop", "swap"]),
          restored: described("Where the snapshot's data is.", locationSchema),
          replaced: described("Where the Volume's earlier data is.", locationSchema),
          keptAs: string("The Volume that now has that earlier data."),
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
      { name: "Volume", cell: ({ spec }) => spec.as ?? spec.volume },
      { name: "Snapshot", cell: ({ spec, status }) => (status.id ?? spec.snapshotId)?.slice(0, 8) },
      { name: "Phase", cell: ({ status }) => status.phase },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    validate: ({ spec }, old) => [
      ...problemIf(old !== undefined && !sameJson(spec, old.spec), ["spec"], "cannot be changed"),
      ...problemIf(
        spec.from !== undefined && (spec.snapshotId ?? spec.nodeName) !== undefined,
        ["spec", "from"],
        "does not go with a snapshot or a node",
      ),
    ],
    expiresAt: ({ status }) =>
      status.finishedAt ? Date.parse(status.finishedAt) + KEPT_MS : undefined,
  },
);

export type Restore = TypeOf<typeof Restores>;
