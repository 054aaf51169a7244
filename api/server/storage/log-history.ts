// The logs of workloads' tasks, kept for a week after those tasks have been replaced. Each is a blob
// of the namespace: a line of JSON that says whose it is, and then the log.

import pLimit from "p-limit";
import { type Bytes, lines, skip } from "../../../system/bytes.ts";
import type { Clock } from "../../../system/clock.ts";
import { checkFormat, unlessMissing } from "../../../system/errors.ts";
import { getPath, omit, parseJson, unsafeCast } from "../../../system/json.ts";
import { resourceOf } from "../../objects/definition.ts";
import { controllerOf, type Metadata } from "../../objects/meta.ts";
import { Namespaces } from "../../objects/namespace.ts";
import { type Task, Tasks } from "../../objects/task.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import { MAX_OBJECT_BYTES } from "../../schema/limits.ts";
import type { BlobId, BlobOwner, Blobs } from "./blobs.ts";
import type { WatchCache } from "./watch-cache.ts";

export const DEFAULT_LOG_HISTORY_BYTES = 2 * 2 ** 30;
const KEPT_MS = 7 * 86_400_000;
const MAX_LOGS = 20_000;
/** Trimming goes below the limits, so that it is not needed again at the next log. */
const TRIMMED_SHARE = 0.9;
/** A node sends a task's last log after the task has gone, so that many are remembered. */
const MAX_DELETED = 2000;
const HISTORY_FORMAT = 1;

/** As much of a task as says what it belonged to, and where it ran. */
export interface TaskRecord {
  kind: string;
  metadata: Metadata;
  nodes: string[];
}

export interface PastLog {
  task: TaskRecord;
  attempt: number;
  container: string | undefined;
  /** The time of its first line. */
  from: number;
}

export interface KeptLog extends PastLog {
  read(): Bytes;
}

/** A Run's or a build's logs go with it, and a Task that a user deletes takes its own along. */
export function hasHistory({ metadata, spec }: Task): boolean {
  const owner = controllerOf({ metadata })?.kind;
  if (spec.preflight !== undefined || owner === "Run" || owner === "Image") return false;
  return (
    [Label.revision, Label.project].some((label) => metadata.labels?.[label] !== undefined) ||
    owner === "Release"
  );
}

export function recordOf({ kind, metadata, status }: Task): TaskRecord {
  const annotations = omit(metadata.annotations ?? {}, Annotation.lastApplied);
  const nodes = [status, ...(status.history ?? [])].flatMap(({ nodeName }) => nodeName ?? []);
  return { kind, metadata: { ...metadata, annotations }, nodes: [...new Set(nodes)] };
}

export class LogHistory {
  readonly #blobs: Blobs;
  readonly #cache: WatchCache;
  readonly #clock: Clock;
  readonly #maxBytes: number;
  /** By UID, oldest first. */
  readonly #deleted = new Map<string, TaskRecord>();
  /** As of the last trim, with what has been added since. */
  #used: { bytes: number; logs: number } | undefined;

  constructor(parts: { blobs: Blobs; cache: WatchCache; clock: Clock }, maxBytes: number) {
    this.#blobs = parts.blobs;
    this.#cache = parts.cache;
    this.#clock = parts.clock;
    this.#maxBytes = maxBytes;
    parts.cache.listeners.add({
      reloaded: () => {},
      changed: ({ resource, before, after }) => {
        if (after !== undefined || resource !== resourceOf(Tasks)) return;
        const task = unsafeCast<Task | undefined>(before);
        if (task !== undefined && hasHistory(task)) this.#remember(recordOf(task));
      },
    });
  }

  deletedTask(uid: string): TaskRecord | undefined {
    return this.#deleted.get(uid);
  }

  async keep(log: PastLog, content: Bytes): Promise<void> {
    const { namespace, uid } = log.task.metadata;
    const shelf = this.#shelfOf(namespace);
    if (shelf === undefined || this.#maxBytes === 0) return;
    async function* whole(): Bytes {
      yield Buffer.from(`${JSON.stringify({ format: HISTORY_FORMAT, ...log })}\n`);
      yield* content;
    }
    const name = `${uid}.${log.attempt}.${log.container ?? ""}`;
    const { size } = await this.#blobs.put({ ...shelf, name }, whole());
    const used = this.#used && { bytes: this.#used.bytes + size, logs: this.#used.logs + 1 };
    this.#used = used;
    if (used === undefined || !this.#fits(used, 1)) await this.trim();
  }

  /** Those of a namespace that may have lines from `since` on, and that `isWanted`. */
  async find(
    namespace: string,
    since: number,
    isWanted: (log: PastLog) => boolean,
  ): Promise<KeptLog[]> {
    const shelf = this.#shelfOf(namespace);
    if (shelf === undefined) return [];
    const earliest = Math.max(since, this.#clock.date() - KEPT_MS);
    // A minute's allowance, as a node's clock may be ahead of the blob store's.
    const recent = (await this.#blobs.list(shelf)).filter(
      ({ touchedAt }) => touchedAt + 60_000 >= earliest,
    );
    const found = await pLimit(16).map(recent, async ({ name }) => {
      const log = await unlessMissing(this.#open({ ...shelf, name }));
      return log !== undefined && isWanted(log) ? [log] : [];
    });
    return found.flat();
  }

  /** Removes what is too old, and then the oldest while there is too much. */
  async trim(): Promise<void> {
    const all = [];
    for (const { metadata } of this.#cache.list(Namespaces)) {
      const shelf = { ownerUid: metadata.uid, shelf: "history" } as const;
      for (const entry of await this.#blobs.list(shelf)) all.push({ ...shelf, ...entry });
    }
    const used = { bytes: all.reduce((sum, { size }) => sum + size, 0), logs: all.length };
    const share = this.#fits(used, 1) ? 1 : TRIMMED_SHARE;
    for (const log of all.toSorted((a, b) => a.touchedAt - b.touchedAt)) {
      if (this.#fits(used, share) && this.#clock.date() - log.touchedAt < KEPT_MS) break;
      await this.#blobs.remove(log);
      used.bytes -= log.size;
      used.logs--;
    }
    this.#used = used;
  }

  #fits(used: { bytes: number; logs: number }, share: number): boolean {
    return used.bytes <= share * this.#maxBytes && used.logs <= share * MAX_LOGS;
  }

  async #open(id: BlobId): Promise<KeptLog | undefined> {
    for await (const line of lines(this.#blobs.read(id), MAX_OBJECT_BYTES)) {
      const header = parseJson(line);
      if (header === undefined) return undefined;
      checkFormat("a kept log", Number(getPath(header, ["format"])), HISTORY_FORMAT);
      const headerBytes = Buffer.byteLength(line) + 1;
      return {
        ...unsafeCast<PastLog>(header),
        read: () => skip(this.#blobs.read(id), headerBytes),
      };
    }
    return undefined;
  }

  #shelfOf(namespace: string = ""): BlobOwner | undefined {
    const owner = this.#cache.get(Namespaces, { name: namespace });
    return owner && { ownerUid: owner.metadata.uid, shelf: "history" };
  }

  #remember(task: TaskRecord): void {
    this.#deleted.set(task.metadata.uid, task);
    const [oldest = ""] = this.#deleted.keys();
    if (this.#deleted.size > MAX_DELETED) this.#deleted.delete(oldest);
  }
}
