import { codeOf, messageOf } from "../../system/errors.ts";
import { unsafeCast } from "../../system/json.ts";
import {
  closeDatabase,
  openDatabase,
  type Sqlite,
  textOfBlob,
  transact,
} from "../../system/sqlite.ts";
import { Wakeup } from "../../system/wakeup.ts";
import { DiskReserve } from "./disk-reserve.ts";
import {
  type Change,
  CompactedError,
  type Entry,
  FullError,
  type Guard,
  type Page,
  type PageRequest,
  type Store,
  UnavailableError,
  type Write,
} from "./store.ts";

/** An append-only log whose row id is the revision. A null value records a deletion. */
const MIGRATIONS = [
  `CREATE TABLE log (revision INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL, value TEXT);
   CREATE INDEX log_by_key ON log (key, revision);
   CREATE TABLE compaction (revision INTEGER NOT NULL);
   INSERT INTO compaction VALUES (0)`,
];

const QUERIES = {
  get: "SELECT CAST(value AS BLOB) AS value, revision FROM log WHERE key = ? ORDER BY revision DESC LIMIT 1",
  guard:
    "SELECT iif(value IS NULL, 0, revision) AS revision FROM log WHERE key = ? ORDER BY log.revision DESC LIMIT 1",
  list: `SELECT CAST(key AS BLOB) AS name, CAST(value AS BLOB) AS value, max(revision) AS revision FROM log
         WHERE key > ? AND key >= ? AND key < ? AND revision <= ?
         GROUP BY key HAVING value IS NOT NULL ORDER BY key LIMIT ?`,
  since: "SELECT key, value, revision FROM log WHERE revision > ? ORDER BY revision LIMIT 100",
  append: "INSERT INTO log (key, value) VALUES (?, ?)",
  head: "SELECT coalesce(max(seq), 0) AS revision FROM sqlite_sequence",
  compacted: "SELECT revision FROM compaction",
  markCompacted: "UPDATE compaction SET revision = ?",
  dropSuperseded: `DELETE FROM log WHERE revision IN (
         SELECT old.revision FROM log AS new JOIN log AS old ON old.key = new.key
         WHERE new.revision > ? AND new.revision <= ? AND old.revision < new.revision)`,
  dropDeletions: "DELETE FROM log WHERE revision > ? AND revision <= ? AND value IS NULL",
};

const REMEDY =
  "Move it and its -wal file aside, and run `orchctl restore BACKUP` with the same --data-dir.";
const FULL =
  "the disk that holds the server's data folder is full. Free some space on it, or delete Runs that you no longer need.";

/** Compaction blocks the process, so it goes this many revisions at a time. */
const COMPACTION_STEP = 1000;

type Statement = ReturnType<Sqlite["prepare"]>;

interface Row {
  value: ArrayBuffer | null;
  revision: number;
}

interface Queued {
  write: Write;
  resolve(revision: number | undefined): void;
  reject(error: unknown): void;
}

/** The embedded store. Only one process may open a file, which the data folder's lock ensures. */
export class SqliteStore implements Store {
  readonly #db: Sqlite;
  /** Prepared once each: libsql frees a statement only when it is collected. */
  readonly #statements = new Map<string, Statement>();
  readonly #reserve: DiskReserve;
  readonly #committed = new Wakeup();
  #queue: Queued[] = [];
  #head: number;
  #compacted: number;

  constructor(path: string) {
    this.#db = openDatabase(path, MIGRATIONS, REMEDY);
    this.#reserve = new DiskReserve(`${path}-reserve`);
    this.#head = this.#row("head", [])?.revision ?? 0;
    this.#compacted = this.#row("compacted", [])?.revision ?? 0;
  }

  async get(key: string): Promise<Entry | undefined> {
    const row = this.#row("get", [key]);
    if (row === undefined || row.value === null) return undefined;
    return { key, value: textOfBlob(row.value), revision: row.revision };
  }

  async list(
    prefix: string,
    { after = "", revision = this.#head, limit }: PageRequest,
  ): Promise<Page> {
    if (revision < this.#compacted) throw new CompactedError(revision);
    const from = after > prefix ? after : prefix;
    const rows = unsafeCast<{ name: ArrayBuffer; value: ArrayBuffer; revision: number }[]>(
      this.#statement("list").all([after, from, `${prefix}\u{10ffff}`, revision, limit + 1]),
    );
    const entries = rows.slice(0, limit).map((row) => ({
      key: textOfBlob(row.name),
      value: textOfBlob(row.value),
      revision: row.revision,
    }));
    return { entries, revision, more: rows.length > limit };
  }

  /** Writes that arrive in one turn of the event loop share a commit, and so one disk flush. */
  write(write: Write): Promise<number | undefined> {
    return new Promise((resolve, reject) => {
      if (this.#queue.push({ write, resolve, reject }) === 1) setImmediate(() => this.#commit());
    });
  }

  async head(): Promise<number> {
    return this.#head;
  }

  async *watch(revision: number, signal: AbortSignal): AsyncIterable<Change[]> {
    let seen = revision;
    while (!signal.aborted) {
      if (seen < this.#compacted) throw new CompactedError(seen);
      if (seen >= this.#head) {
        await this.#committed.next(signal);
        continue;
      }
      const rows = unsafeCast<{ key: string; value: string | null; revision: number }[]>(
        this.#statement("since").all([seen]),
      );
      seen = rows.at(-1)?.revision ?? this.#head;
      yield rows.map((row) => ({
        key: row.key,
        value: row.value ?? undefined,
        revision: row.revision,
      }));
    }
  }

  async compact(revision: number): Promise<void> {
    while (this.#compacted < Math.min(revision, this.#head)) {
      const upTo = Math.min(revision, this.#head, this.#compacted + COMPACTION_STEP);
      transact(this.#db, () => {
        this.#statement("dropSuperseded").run([this.#compacted, upTo]);
        this.#statement("dropDeletions").run([this.#compacted, upTo]);
        this.#statement("markCompacted").run([upTo]);
      });
      this.#compacted = upTo;
      await new Promise(setImmediate);
    }
  }

  close(): void {
    this.#commit();
    this.#statements.clear();
    closeDatabase(this.#db);
  }

  #commit(): void {
    const batch = this.#queue;
    this.#queue = [];
    if (batch.length === 0) return;
    if (this.#reserve.refill() && this.#tryCommit(batch)) return;
    // The disk is full. A deletion is a row too, and the reserve is kept for those.
    const deletions = batch.filter(({ write }) => write.value === undefined);
    if (deletions.length > 0) {
      this.#reserve.release();
      this.#tryCommit(deletions);
    }
    // This changes nothing for those that have just been settled.
    for (const queued of batch) queued.reject(new FullError(FULL));
  }

  /** Settles each write, unless the disk is full, for which it returns false. */
  #tryCommit(batch: readonly Queued[]): boolean {
    try {
      const revisions = transact(this.#db, () => batch.map(({ write }) => this.#append(write)));
      this.#head = revisions.findLast((revision) => revision !== undefined) ?? this.#head;
      this.#committed.notify();
      for (const [i, queued] of batch.entries()) queued.resolve(revisions[i]);
    } catch (error) {
      if (codeOf(error) === "SQLITE_FULL") return false;
      const failure = new UnavailableError(`SQLite could not write: ${messageOf(error)}`);
      for (const queued of batch) queued.reject(failure);
    }
    return true;
  }

  #append(write: Write): number | undefined {
    if (![write, ...(write.fences ?? [])].every((guard) => this.#holds(guard))) return undefined;
    return Number(this.#statement("append").run([write.key, write.value ?? null]).lastInsertRowid);
  }

  #holds(guard: Guard): boolean {
    return guard.revision === (this.#row("guard", [guard.key])?.revision ?? 0);
  }

  #row(query: keyof typeof QUERIES, parameters: unknown[]): Row | undefined {
    return unsafeCast<Row | undefined>(this.#statement(query).get(parameters));
  }

  #statement(query: keyof typeof QUERIES): Statement {
    const statement = this.#statements.get(query) ?? this.#db.prepare(QUERIES[query]);
    this.#statements.set(query, statement);
    return statement;
  }
}
