import { randomUUID } from "node:crypto";
import type { ICompare, IKeyValue, IRequestOp, IWatchResponse } from "etcd3";
import { messageOf } from "../../system/errors.ts";
import { Wakeup } from "../../system/wakeup.ts";
import { DeniedError, EtcdMembers, type EtcdOptions } from "./etcd-members.ts";
import {
  type Change,
  CompactedError,
  type Entry,
  FullError,
  type Page,
  type PageRequest,
  type Store,
  UnavailableError,
  type Write,
} from "./store.ts";

/** The store on an etcd cluster, under one key prefix. */
export class EtcdStore implements Store {
  readonly #members: EtcdMembers;
  readonly #root: string;
  readonly #leavesCompaction: boolean;
  /**
   * Given the id of every write, outside the watched range. etcd's own revision also counts other
   * programs' writes, which our watch never reaches; this key's revision counts only ours.
   */
  readonly #headKey: Buffer;
  /** The revision of our last deletion that could not touch the head key. */
  #lastBareDeletion = 0;

  constructor(options: EtcdOptions & { prefix: string }) {
    this.#members = new EtcdMembers(options);
    this.#leavesCompaction = options.leavesCompaction === true;
    this.#root = `${options.prefix}/data/`;
    this.#headKey = Buffer.from(`${options.prefix}/head`);
  }

  async get(key: string): Promise<Entry | undefined> {
    const kv = await this.#read(this.#key(key));
    return kv && this.#entry(kv);
  }

  async list(prefix: string, { after, revision, limit }: PageRequest): Promise<Page> {
    const range = {
      key: this.#key(after === undefined ? prefix : `${after}\0`),
      range_end: this.#end(prefix),
      limit,
      revision,
    };
    const { kvs, more, header } = await this.#members.retrying(
      (etcd) => etcd.kv.range(range),
      revision,
    );
    return {
      entries: kvs.map((kv) => this.#entry(kv)),
      revision: revision ?? Number(header.revision),
      more,
    };
  }

  async write(write: Write): Promise<number | undefined> {
    try {
      return await this.#transact(write);
    } catch (error) {
      if (!(error instanceof FullError)) throw error;
      const deletes = write.value === undefined;
      const revision = deletes ? await this.#deleteWhileFull(write) : undefined;
      await this.#dropHistory();
      if (deletes) return revision;
      throw error;
    }
  }

  async head(): Promise<number> {
    const kv = await this.#read(this.#headKey);
    return Math.max(Number(kv?.mod_revision ?? 0), this.#lastBareDeletion);
  }

  /** Uses the raw stream, because etcd3's own watcher can skip events when it resumes. */
  async *watch(revision: number, signal: AbortSignal): AsyncIterable<Change[]> {
    const stream = await this.#members.call((etcd) => etcd.watchClient.watch());
    const arrived = new Wakeup();
    const responses: IWatchResponse[] = [];
    let failure: Error | undefined;
    const fail = (why: string): void => {
      failure ??= new UnavailableError(`the etcd watch ended: ${why}`);
      arrived.notify();
    };
    const moved = (): void => fail("its member stopped answering");
    this.#members.onMove.add(moved);
    stream.on("error", (error) => fail(messageOf(error)));
    stream.on("end", () => fail("etcd closed it"));
    stream.on("data", (response) => {
      responses.push(response);
      arrived.notify();
    });
    stream.write({
      create_request: {
        key: this.#key(""),
        range_end: this.#end(""),
        // Not one later: from the very revision that it compacted, etcd can skip a deletion unasked.
        start_revision: Math.max(revision, 1),
      },
    });
    try {
      while (!signal.aborted) {
        const response = responses.shift();
        if (response === undefined) {
          if (failure !== undefined) throw failure;
          await arrived.next(signal);
        } else if (Number(response.compact_revision) > 0) throw new CompactedError(revision);
        else if (response.canceled) fail(response.cancel_reason);
        else {
          const changes = response.events
            .map(({ type, kv }) => ({
              ...this.#entry(kv),
              ...(type === "Delete" && { value: undefined }),
            }))
            .filter((change) => change.revision > revision);
          if (changes.length > 0) yield changes;
        }
      }
    } finally {
      this.#members.onMove.delete(moved);
      stream.cancel();
    }
  }

  async compact(revision: number): Promise<void> {
    if (this.#leavesCompaction) return;
    try {
      await this.#members.retrying((etcd) => etcd.kv.compact({ revision, physical: true }));
    } catch (error) {
      // Another server got there first, or only etcd's root may do it.
      if (!(error instanceof CompactedError || error instanceof DeniedError)) throw error;
    }
  }

  close(): void {
    this.#members.close();
  }

  /** Sending it again is safe, as its guard lets at most one of the copies through. */
  async #transact(write: Write): Promise<number | undefined> {
    const id = randomUUID();
    const key = this.#key(write.key);
    const change: IRequestOp =
      write.value === undefined
        ? { request_delete_range: { key } }
        : { request_put: { key, value: Buffer.from(write.value) } };
    let copies = 0;
    const { succeeded, header } = await this.#members.retrying((etcd) => {
      copies++;
      return etcd.kv.txn({
        compare: this.#guardsOf(write),
        success: [change, { request_put: { key: this.#headKey, value: Buffer.from(id) } }],
      });
    });
    if (succeeded) return Number(header.revision);
    return copies === 1 ? undefined : this.#revisionOfUnanswered(write, id);
  }

  /** If a copy went through unanswered, it made the key's next version, and left its id in the head key. */
  async #revisionOfUnanswered(write: Write, id: string): Promise<number> {
    let next: number | undefined;
    let kv = await this.#read(this.#key(write.key));
    while (kv !== undefined && Number(kv.mod_revision) > write.revision) {
      next = Number(kv.mod_revision);
      kv = await this.#read(kv.key, next - 1);
    }
    const head = next === undefined ? undefined : await this.#read(this.#headKey, next);
    if (next !== undefined && head?.value.toString() === id) return next;
    throw new UnavailableError("an etcd member did not answer, so the write may have been made");
  }

  async #read(key: Buffer, revision?: number): Promise<IKeyValue | undefined> {
    const { kvs } = await this.#members.retrying(
      (etcd) => etcd.kv.range({ key, revision }),
      revision,
    );
    return kvs[0];
  }

  /**
   * A full etcd refuses the head key's put, and before 3.5 every transaction. So the guards are read
   * first. Nothing can be put between that and the deletion, unless the alarm is lifted just then.
   */
  async #deleteWhileFull(write: Write): Promise<number | undefined> {
    for (const guard of [write, ...(write.fences ?? [])]) {
      if (((await this.get(guard.key))?.revision ?? 0) !== guard.revision) return undefined;
    }
    const { deleted, header } = await this.#members.call((etcd) =>
      etcd.kv.deleteRange({ key: this.#key(write.key) }),
    );
    if (Number(deleted) === 0) return undefined;
    this.#lastBareDeletion = Number(header.revision);
    return this.#lastBareDeletion;
  }

  /** Defragmenting gives back only what has been compacted. */
  async #dropHistory(): Promise<void> {
    const head = await this.head();
    if (head > 0) await this.compact(head);
  }

  #key(key: string): Buffer {
    return Buffer.from(this.#root + key);
  }

  /** No UTF-8 text holds the byte 0xff, so this follows every key under `prefix`. */
  #end(prefix: string): Buffer {
    return Buffer.concat([this.#key(prefix), Buffer.of(0xff)]);
  }

  #guardsOf(write: Write): ICompare[] {
    return [write, ...(write.fences ?? [])].map(({ key, revision }) => ({
      key: this.#key(key),
      target: "Mod",
      result: "Equal",
      mod_revision: revision,
    }));
  }

  #entry(kv: IKeyValue): Entry {
    return {
      key: kv.key.toString().slice(this.#root.length),
      value: kv.value.toString(),
      revision: Number(kv.mod_revision),
    };
  }
}
