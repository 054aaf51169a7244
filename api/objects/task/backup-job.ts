import { problemIf } from "../../schema/field-error.ts";
import { duration, named } from "../../schema/scalars.ts";
import {
  array,
  boolean,
  enumOf,
  type Infer,
  integer,
  object,
  refine,
  string,
} from "../../schema/schema.ts";

const OVER_NETWORK = /^(s3:(https?:\/\/)?|rest:https?:\/\/|b2:|azure:)[\w[][^\s\p{Cc}@]*$/u;
const ON_NODE = /^((local:)?\/|sftp:(\/\/)?\w|rclone:\w)[^\p{Cc}]*$/u;

export const repositoryUrlSchema = refine(
  string(
    "As restic takes it: s3:, rest:, b2: or azure:, or with host access sftp:, rclone: or an absolute path.",
  ),
  (url) =>
    problemIf(
      !OVER_NETWORK.test(url) && !ON_NODE.test(url),
      [],
      "must be a repository such as s3:https://HOST/BUCKET, or an absolute path. A password belongs in the Secret",
    ),
);

/** How a repository reaches into the node, if it does. */
export function repositoryHostAccess(url: string): string | undefined {
  if (OVER_NETWORK.test(url)) return undefined;
  return /^(sftp|rclone):/.test(url)
    ? "has restic run a program on the node"
    : "is a path on the node";
}

const kept = (description: string): ReturnType<typeof integer> =>
  integer(description, { minimum: 1, maximum: 10_000 });

export const keepSchema = object(
  "Which snapshots stay: the latest of each of that many periods. Without it, all do.",
  {
    last: kept("The latest ones."),
    hourly: kept("Hours."),
    daily: kept("Days."),
    weekly: kept("Weeks."),
    monthly: kept("Months."),
    yearly: kept("Years."),
  },
);

export const snapshotIdSchema = refine(
  string("A snapshot's id in the repository, or the start of one."),
  (id) =>
    problemIf(
      !/^[0-9a-f]{4,64}$/.test(id),
      [],
      "must be a snapshot's id, as `orchctl get snapshots` shows it",
    ),
);

export const backupJobSchema = object(
  "One step of a Snapshot or a Restore. Its output `result` is JSON in base64, which masking leaves alone.",
  {
    step: enumOf("What it does.", ["open", "copy", "upload", "fetch", "clone", "reject", "prune"]),
    plan: named("The BackupPlan."),
    repository: repositoryUrlSchema,
    volumes: array("The Volumes that the snapshot holds.", named("")),
    cluster: boolean("The snapshot holds the cluster's own backup."),
    scratch: named("The Volume that has the copy."),
    maxPause: duration("For copy: the Volumes' users are paused, for at most this long."),
    link: enumOf(
      "For copy: which files are hard-linked to save space. Cold ones must stay unchanged.",
      ["All", "Cold", "None"],
    ),
    snapshot: snapshotIdSchema,
    except: array(
      "For fetch without a snapshot: those that are not to be the latest.",
      snapshotIdSchema,
    ),
    writer: string("Tells this cluster's snapshots from those of one that shares its past.", {
      pattern: "^[0-9a-z-]{1,64}$",
    }),
    mustExist: boolean("The repository has had snapshots, so a missing one is not made anew."),
    asVolume: boolean("For fetch: the one Volume's files go at the top of the scratch Volume."),
    keep: keepSchema,
  },
  ["step", "plan"],
);

export type BackupJob = Infer<typeof backupJobSchema>;

/** A snapshot as the repository has it. With no Volumes, it is the cluster's. */
export interface StoredSnapshot {
  id: string;
  time: string;
  volumes: string[];
  failedCheck?: true;
}

export interface BackupResult {
  /** What `upload` made, or `fetch` took. Absent if a linked file changed during the upload. */
  snapshot?: StoredSnapshot;
  size?: number;
  pausedMs?: number;
  /** From `open` and `prune`: the latest of what the repository holds. */
  listing?: StoredSnapshot[];
  /** From `prune`: when another cluster last wrote beside this one. */
  rivalAt?: string;
}

export const RESULT_OUTPUT = "result";
/** The one file in a snapshot of the cluster. */
export const CLUSTER_BACKUP_FILE = "cluster.backup";
/** The kinds whose loop makes such jobs. */
export const BACKUP_OWNERS: readonly unknown[] = ["BackupPlan", "Snapshot", "Restore"];
