// The steps of backups and restores, as they run on a node. A snapshot has a folder for each Volume, and
// is found by its tags, so restic alone can restore it.

import { chmodSync, lstatSync, mkdirSync, statfsSync, writeFileSync } from "node:fs";
import { getPriority, setPriority } from "node:os";
import { dirname, join } from "node:path";
import {
  type BackupJob,
  type BackupResult,
  CLUSTER_BACKUP_FILE,
  RESULT_OUTPUT,
  type StoredSnapshot,
} from "../../../api/objects/task/backup-job.ts";
import { formatBytes } from "../../../api/schema/units.ts";
import { messageOf } from "../../../system/errors.ts";
import { numberAt, parseJson, sameJson } from "../../../system/json.ts";
import { failure } from "../../exit.ts";
import { print } from "../../output/terminal.ts";
import { type JobContext, volumeFolderOf } from "../context.ts";
import { cloneVolume, COPY_FOLDER, copyVolumes, linksIn, timeOfCopy } from "./copy.ts";
import { RESERVE_BYTES } from "./mirror.ts";
import { replaceFolder } from "./replace-folder.ts";
import { Restic, type TaggedSnapshot, VOLUME_TAG } from "./restic.ts";
import { splitRivals } from "./rivals.ts";

const CLUSTER_TAG = "cluster";
/** In place of its Volumes' tags, until it is known that no linked file changed during the upload. */
const UNCONFIRMED_TAG = "unconfirmed";
/** With an id after it, on an empty snapshot that stands for the verdict. A tag on the snapshot itself would change its id. */
const FAILED_TAG = "failed-check=";
/** Under a policy of periods, a backup that is made after an accident would otherwise displace that day's good one. */
const KEEP_RECENT = "3d";
const RIVAL_NEWS_MS = 2 * 86_400_000;
/** A task's outputs have a limit of 64 KiB. */
const MAX_LISTING_BYTES = 40_000;

export async function backupStep(context: JobContext, job: BackupJob): Promise<void> {
  try {
    const result = await perform(context, job);
    context.output(RESULT_OUTPUT, Buffer.from(JSON.stringify(result)).toString("base64"));
  } catch (error) {
    context.explainFailure(messageOf(error));
    throw error;
  }
}

function perform(context: JobContext, job: BackupJob): Promise<BackupResult> {
  if (job.step === "copy") return copyVolumes(context, job);
  if (job.step === "clone") return cloneVolume(context, job);
  return new Repository(context, job)[job.step]();
}

class Repository {
  readonly #context: JobContext;
  readonly #job: BackupJob;
  readonly #restic: Restic;
  readonly #host: string;
  readonly #namespaceTag: string;
  readonly #planTags: string[];
  /** Those of the snapshots that hold what the job is about. */
  readonly #contentTags: string[];

  constructor(context: JobContext, job: BackupJob) {
    this.#context = context;
    this.#job = job;
    this.#restic = new Restic(job.repository ?? "", context);
    this.#host = `orchctl-${job.writer}`;
    this.#namespaceTag = `namespace=${context.task.namespace}`;
    this.#planTags = [this.#namespaceTag, `plan=${job.plan}`];
    this.#contentTags = job.volumes?.length
      ? job.volumes.map((name) => VOLUME_TAG + name)
      : [CLUSTER_TAG];
    // The node's tasks come first.
    setPriority(Math.max(10, getPriority()));
  }

  async open(): Promise<BackupResult> {
    const { own: inNamespace } = splitRivals(
      await this.#restic.open([this.#namespaceTag]),
      this.#host,
    );
    return {
      listing: listingOf(withTags(inNamespace, this.#planTags), verdictsAmong(inNamespace)),
    };
  }

  async upload(): Promise<BackupResult> {
    const { cluster, volumes = [] } = this.#job;
    const restic = this.#restic;
    const scratch = cluster ? undefined : volumeFolderOf(this.#context, this.#job.scratch);
    const links = scratch === undefined ? [] : linksIn(scratch);
    const tags = [...this.#planTags, ...this.#contentTags].join();
    await restic.open(this.#planTags, this.#job.mustExist);
    const flags = [
      "--host",
      this.#host,
      "--tag",
      links.length > 0 ? [...this.#planTags, UNCONFIRMED_TAG].join() : tags,
      ...(scratch === undefined
        ? []
        : ["--time", timeOfCopy(scratch).toISOString().replace("T", " ").replace("Z", "")]),
    ];
    const { id, size } = await (scratch === undefined
      ? restic.backUp(process.cwd(), [CLUSTER_BACKUP_FILE], flags)
      : restic.backUp(join(scratch, COPY_FOLDER), volumes, flags));
    if (!links.every((isUnchanged) => isUnchanged())) {
      print(
        "A file that had long been unchanged was written during the upload, so the copy is made again.",
      );
      await restic.run(["forget", id]);
      return {};
    }
    if (links.length > 0) await restic.run(["tag", "--set", tags, id]);
    const made = (await restic.snapshots(this.#planTags)).find((each) =>
      (each.original ?? each.id).startsWith(id),
    );
    if (made === undefined) throw failure(`snapshot ${id} is not in the repository`);
    print(`Snapshot ${made.id.slice(0, 8)} holds ${formatBytes(size)}B.`);
    return { snapshot: storedOf(made), size };
  }

  async fetch(): Promise<BackupResult> {
    const { volumes = [], asVolume } = this.#job;
    const snapshot = await this.#wanted();
    const folder = volumeFolderOf(this.#context, this.#job.scratch);
    await replaceFolder(folder, async (partial) => {
      mkdirSync(partial, { recursive: true });
      await this.#checkRoom(snapshot, dirname(folder));
      const included = volumes.flatMap((name) => ["--include", `/${name}`]);
      await this.#restic.run([
        "restore",
        "--no-lock",
        "--verify",
        "--target",
        partial,
        ...included,
        snapshot.id,
      ]);
      for (const name of volumes) {
        // Mounting a link would mount what it points at on the node.
        if (!lstatSync(join(partial, name), { throwIfNoEntry: false })?.isDirectory()) {
          throw failure(`snapshot ${snapshot.id.slice(0, 8)} has no folder ${name}`);
        }
      }
      chmodSync(partial, 0o777);
      return asVolume ? join(partial, volumes[0] ?? "") : partial;
    });
    print(`Fetched snapshot ${snapshot.id.slice(0, 8)}.`);
    return { snapshot: storedOf(snapshot) };
  }

  async reject(): Promise<BackupResult> {
    const tags = [this.#namespaceTag, FAILED_TAG + this.#job.snapshot].join();
    writeFileSync(join(this.#context.folder, "failed-check"), "");
    await this.#restic.backUp(
      this.#context.folder,
      ["failed-check"],
      ["--host", this.#host, "--tag", tags],
    );
    return {};
  }

  async prune(): Promise<BackupResult> {
    const { volumes = [] } = this.#job;
    const { own, rivals } = await this.#snapshots();
    const inNamespace = await this.#applyKeep(own, rivals);
    const all = withTags(inNamespace, this.#planTags);
    const verdicts = verdictsAmong(inNamespace);
    const useless = [
      ...all.filter(({ tags }) => tags.includes(UNCONFIRMED_TAG)).map(({ id }) => id),
      ...Array.from(verdicts).flatMap(([subject, verdict]) =>
        inNamespace.some(({ id }) => id === subject) ? [] : [verdict],
      ),
    ];
    if (useless.length > 0) await this.#restic.run(["forget", ...useless]);
    return {
      listing: listingOf(
        all.filter((each) => sameJson(each.volumes, volumes.toSorted())),
        verdicts,
      ),
      rivalAt: rivals.findLast(({ time }) => Date.now() - Date.parse(time) < RIVAL_NEWS_MS)?.time,
    };
  }

  async #snapshots(): Promise<ReturnType<typeof splitRivals>> {
    return splitRivals(await this.#restic.snapshots([this.#namespaceTag]), this.#host);
  }

  /** Returns those of `own` that are left. */
  async #applyKeep(
    own: TaggedSnapshot[],
    rivals: readonly TaggedSnapshot[],
  ): Promise<TaggedSnapshot[]> {
    const { keep = {} } = this.#job;
    const policy = Object.entries(keep).flatMap(([period, count]) => [
      `--keep-${period}`,
      String(count),
    ]);
    if (policy.length === 0) return own;
    await this.#forgetRejected(own);
    // A rival's snapshots would displace ours, and are its own to remove.
    const hosts = new Set([this.#host, ...own.map(({ host }) => host)]);
    for (const { host } of rivals) hosts.delete(host);
    const flags = [
      `--tag=${[...this.#planTags, ...this.#contentTags].join()}`,
      ...Array.from(hosts, (host) => `--host=${host}`),
      "--group-by=tags",
      ...policy,
      ...(keep.last === undefined ? ["--keep-within", KEEP_RECENT] : []),
    ];
    print(await this.#restic.run(["forget", "--quiet", "--prune", ...flags]));
    const left = await this.#restic.snapshots([this.#namespaceTag]);
    return left.filter(({ id }) => !rivals.some((rival) => rival.id === id));
  }

  /** They would count towards `keep`, and displace good ones. */
  async #forgetRejected(inNamespace: readonly TaggedSnapshot[]): Promise<void> {
    const verdicts = verdictsAmong(inNamespace);
    const own = withTags(inNamespace, [...this.#planTags, ...this.#contentTags]);
    const rejected = own.filter(({ id }) => verdicts.has(id)).map(({ id }) => id);
    if (rejected.length > 0) await this.#restic.run(["forget", ...rejected]);
  }

  async #wanted(): Promise<TaggedSnapshot> {
    const { snapshot: id, except = [], volumes = [] } = this.#job;
    const { own: inNamespace, rivals } = await this.#snapshots();
    const all = withTags(
      id === undefined ? inNamespace : [...inNamespace, ...rivals],
      this.#contentTags,
    );
    const failed = new Set([...except, ...verdictsAmong(inNamespace).keys()]);
    const fitting = all.filter((each) =>
      id === undefined ? !failed.has(each.id) : each.id.startsWith(id),
    );
    const subject = `volume ${volumes.join(", ")}`;
    const latest = fitting.at(-1);
    if (id !== undefined && fitting.length > 1) throw failure(`several snapshots begin with ${id}`);
    if (latest !== undefined) return latest;
    if (id !== undefined) throw failure(`the repository has no snapshot ${id} of ${subject}`);
    throw failure(
      all.length === 0
        ? `the repository has no snapshot of ${subject} in namespace ${this.#context.task.namespace}`
        : `every snapshot of ${subject} has failed its check. To take one all the same, name it.`,
    );
  }

  async #checkRoom({ id }: TaggedSnapshot, folder: string): Promise<void> {
    const size =
      numberAt(
        parseJson(await this.#restic.run(["stats", "--no-lock", "--json", id])),
        "total_size",
      ) ?? 0;
    const { bavail, bsize } = statfsSync(folder);
    if (size + RESERVE_BYTES < bavail * bsize) return;
    throw failure(
      `the snapshot holds ${formatBytes(size)}, and the node has only ${formatBytes(bavail * bsize)} free`,
    );
  }
}

function storedOf({ id, time, volumes }: TaggedSnapshot): StoredSnapshot {
  return { id, time, volumes };
}

function withTags(
  snapshots: readonly TaggedSnapshot[],
  wanted: readonly string[],
): TaggedSnapshot[] {
  return snapshots.filter(({ tags }) => wanted.every((tag) => tags.includes(tag)));
}

/** By the id of each snapshot that has failed its check, the id of the record of that. */
function verdictsAmong(snapshots: readonly TaggedSnapshot[]): Map<string, string> {
  return new Map(
    snapshots.flatMap(({ id, tags }) =>
      tags
        .filter((tag) => tag.startsWith(FAILED_TAG))
        .map((tag) => [tag.slice(FAILED_TAG.length), id] as const),
    ),
  );
}

function listingOf(
  snapshots: readonly TaggedSnapshot[],
  verdicts: ReadonlyMap<string, string>,
): StoredSnapshot[] {
  let room = MAX_LISTING_BYTES;
  return snapshots
    .filter(({ tags }) => !tags.includes(UNCONFIRMED_TAG))
    .map((each) => ({ ...storedOf(each), failedCheck: verdicts.has(each.id) || undefined }))
    .toReversed()
    .filter((each) => (room -= JSON.stringify(each).length) > 0);
}
