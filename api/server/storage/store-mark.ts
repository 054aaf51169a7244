import { closeSync, openSync, writeSync } from "node:fs";
import { dirname, join } from "node:path";
import { checkFormat, isSystemError } from "../../../system/errors.ts";
import { readText, writeDurably } from "../../../system/files.ts";
import { getPath, parseJson, unsafeCast } from "../../../system/json.ts";

const MARK_FORMAT = 1;
/** Every version of the file is this long, so that it can be overwritten in place, even on a full disk. */
const MARK_BYTES = 160;

interface Mark {
  format: number;
  /** Absent until the cluster's first start has finished. */
  epoch?: string;
  restoredAt?: number;
  revision: number;
  /** The store lost writes while this server ran. Its revision may have caught up since. */
  lostWrites?: boolean;
}

/**
 * How far the store had come when this data folder last served it. A store that has lost writes
 * looks as healthy as any other, and agents would stop every task that it no longer lists.
 *
 * The mark is written after the store and is not flushed, so it can lag but never leads.
 */
export class StoreMark {
  readonly path: string;
  #mark: Mark | undefined;
  #file: number | undefined;

  constructor(dataDir: string) {
    this.path = join(dataDir, "store.mark");
  }

  /** What to do about a store that has lost writes. */
  get remedy(): string {
    return (
      "Put the right store back, or run `orchctl restore BACKUP --replace`. " +
      `To go on with what it holds, which stops the tasks that it lacks, delete ${this.path} and start the server again.`
    );
  }

  /** Refuses an empty store, unless this folder is new or its first start was cut short. */
  async beginBootstrap(hasKey: boolean): Promise<void> {
    const mark = await this.#read();
    if (mark === undefined ? hasKey : mark.epoch !== undefined) {
      throw new Error(
        `the store is empty, but ${dirname(this.path)} belongs to a cluster that has served before. ` +
          "Check --etcd and --etcd-prefix, put store.db back with its -wal file, or run `orchctl restore BACKUP`. " +
          "To start a new cluster, use a new --data-dir.",
      );
    }
    await this.#save({ format: MARK_FORMAT, revision: 0 });
  }

  /** Refuses a store that is behind the mark, and otherwise marks where it is. */
  async check(record: StoreEpoch, head: number): Promise<void> {
    const mark = await this.#read();
    const loss = mark && lossSince(mark, record, head);
    if (loss !== undefined) throw new Error(`${loss}. ${this.remedy}`);
    if (mark?.epoch === record.epoch) this.#mark = mark;
    else await this.reset(record, head);
  }

  reset({ epoch, restoredAt }: StoreEpoch, revision: number): Promise<void> {
    return this.#save({ format: MARK_FORMAT, epoch, restoredAt, revision });
  }

  advance(revision: number): void {
    this.#overwrite({ revision });
  }

  noteLostWrites(): void {
    this.#overwrite({ lostWrites: true });
  }

  close(): void {
    if (this.#file !== undefined) closeSync(this.#file);
    this.#file = undefined;
    this.#mark = undefined;
  }

  #overwrite(change: Partial<Mark>): void {
    if (this.#mark === undefined) return;
    this.#mark = { ...this.#mark, ...change };
    try {
      this.#file ??= openSync(this.path, "r+");
      writeSync(this.#file, encode(this.#mark), 0);
    } catch (error) {
      // A mark that lags only makes the check weaker.
      if (!isSystemError(error)) throw error;
    }
  }

  async #save(mark: Mark): Promise<void> {
    await writeDurably(this.path, encode(mark));
    this.#mark = mark;
  }

  /** One that is damaged says nothing, and is replaced. */
  async #read(): Promise<Mark | undefined> {
    const mark = parseJson((await readText(this.path)) ?? "");
    checkFormat(this.path, Number(getPath(mark, ["format"])), MARK_FORMAT);
    return typeof getPath(mark, ["revision"]) === "number" ? unsafeCast<Mark>(mark) : undefined;
  }
}

function encode(mark: Mark): string {
  return `${JSON.stringify(mark).padEnd(MARK_BYTES - 1)}\n`;
}

function lossSince(mark: Mark, record: StoreEpoch, head: number): string | undefined {
  if (mark.epoch === undefined) return undefined;
  if (mark.epoch !== record.epoch) {
    const restoredSince = (record.restoredAt ?? 0) > (mark.restoredAt ?? 0);
    return restoredSince
      ? undefined
      : "the store is an older copy than the one that this server last used; check --etcd";
  }
  if (mark.lostWrites === true) return "the store lost writes while this server last ran";
  return head < mark.revision
    ? `the store has lost writes: it is at revision ${head}, and this server has seen ${mark.revision}`
    : undefined;
}

/** The part of the cluster's record that changes with a restore. */
interface StoreEpoch {
  epoch: string;
  restoredAt?: number;
}
