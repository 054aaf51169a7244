import { quantity, time } from "../schema/scalars.ts";
import { boolean, described, type Infer, object, string } from "../schema/schema.ts";
import { formatAge } from "../schema/units.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { isDeleting } from "./meta.ts";
import { Label } from "./well-known.ts";

export const volumeFields = {
  size: quantity("Disk that is reserved for it on its node. It is not a limit."),
  copyFromImage: boolean(
    "On first use, fill it with what the image has at the mount path, as Docker does.",
  ),
};

export const locationSchema = object(
  "",
  { nodeName: string("The node."), folder: string("The folder there.") },
  ["nodeName", "folder"],
);

export type Location = Infer<typeof locationSchema>;

export const Volumes = define(
  {
    apiVersion: OUR_API,
    kind: "Volume",
    plural: "volumes",
    namespaced: true,
    description: "A folder on one node that outlives tasks. Its data goes only when it is deleted.",
    fields: {
      spec: object("What it needs.", {
        ...volumeFields,
        shared: boolean(
          "An old and a new task may write it at once, so it does not make rollouts stop first.",
        ),
      }),
      status: object("Where it is.", {
        nodeName: string("The node that holds it, from its first use."),
        folder: string(
          "Its folder there, if a restore has given it another than that of its UID.",
          { pattern: "^[0-9a-f-]+$" },
        ),
        supersededBy: described(
          "Where the data went on, if a restore has replaced this folder.",
          locationSchema,
        ),
        heldBy: string("The snapshot/NAME or restore/NAME that its users are stopped for."),
        lastBackupAt: time("When it was last backed up."),
        lastVerifiedAt: time("When a backup of it last passed its plan's check."),
        reason: string("EraseFailed, if its node cannot erase it."),
        message: string("Why, for people."),
      }),
    },
  },
  {
    grants: [...EDITABLE, { role: "edit", verbs: ["get", "update"], subresource: "files" }],
    shortNames: ["vol"],
    selectable: ["status.nodeName"],
    columns: [
      {
        name: "Phase",
        cell: (volume) => {
          if (isDeleting(volume)) return "Terminating";
          return volume.status.nodeName ? "Placed" : "Unused";
        },
      },
      { name: "Node", cell: ({ status }) => status.nodeName },
      { name: "Size", cell: ({ spec }) => spec?.size },
      { name: "Backup", cell: ({ status }, now) => formatAge(status.lastBackupAt, now) },
      { name: "Verified", cell: ({ status }, now) => formatAge(status.lastVerifiedAt, now) },
    ],
    deletionWaitsFor: ({ status }) =>
      status.nodeName && `node ${status.nodeName} to erase it, once no task uses it`,
  },
);

export type Volume = TypeOf<typeof Volumes>;

/** The name of its folder on its node. */
export function folderOf({ metadata, status }: Volume): string {
  return status.folder ?? metadata.uid;
}

export function locationOf(volume: Volume | undefined): Location | undefined {
  const nodeName = volume?.status.nodeName;
  return volume && nodeName !== undefined ? { nodeName, folder: folderOf(volume) } : undefined;
}

/** Whether it holds what a restore took out of another. */
export function isReplaced({ metadata }: Volume): boolean {
  return metadata.labels?.[Label.replaced] !== undefined;
}

/** What the Volume is called that holds what a Restore with that UID took out of `name`. */
export function replacedName(name: string, restoreUid: string): string {
  return `${name.slice(0, 200).replace(/[-.]+$/, "")}-replaced-${restoreUid.slice(0, 5)}`;
}

export function isReplacedOf(candidate: string, name: string): boolean {
  return candidate === replacedName(name, candidate.slice(-5));
}
