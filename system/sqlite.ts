import { closeSync, mkdirSync, openSync } from "node:fs";
import { dirname } from "node:path";
import Database from "libsql";
import { checkFormat, codeOf, messageOf } from "./errors.ts";
import { getPath, textAt } from "./json.ts";

export type Sqlite = Database.Database;

const CORRUPT = "SQLITE_CORRUPT";
const decoder = new TextDecoder();

/**
 * Opens a private database whose commits are on disk when they return. `migrations[n]` takes it
 * from format version n to n + 1. `remedy` says what to do if the file is damaged.
 */
export function openDatabase(path: string, migrations: readonly string[], remedy: string): Sqlite {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  createPrivately(path);
  try {
    const db = new Database(path);
    const version = Number(getPath(db.prepare("PRAGMA user_version").get(), ["user_version"]));
    checkFormat(path, version, migrations.length);
    db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA busy_timeout = 5000");
    // On macOS, a plain fsync leaves the data in the disk's own cache.
    db.exec("PRAGMA fullfsync = ON");
    const verdict = textAt(db.prepare("PRAGMA quick_check(1)").get(), "quick_check");
    if (verdict !== "ok") throw Object.assign(new Error("a page is malformed"), { code: CORRUPT });
    for (const [from, migration] of migrations.entries()) {
      if (from >= version) {
        transact(db, () => db.exec(`${migration}; PRAGMA user_version = ${from + 1}`));
      }
    }
    return db;
  } catch (error) {
    if (!codeOf(error)?.startsWith("SQLITE_")) throw error;
    const damaged = [CORRUPT, "SQLITE_NOTADB", "SQLITE_ERROR"].includes(codeOf(error) ?? "");
    throw new Error(
      damaged
        ? `${path} is damaged (${messageOf(error)}). ${remedy}`
        : `${path} cannot be opened: ${messageOf(error)}`,
      { cause: error },
    );
  }
}

/** Leaves everything in the main file, so that a copy of that file alone is whole. */
export function closeDatabase(db: Sqlite): void {
  try {
    db.exec("PRAGMA wal_checkpoint(TRUNCATE)");
  } catch (error) {
    // With no room to move them, the commits stay in the log, where they are as safe.
    if (!/^SQLITE_(FULL|IOERR)/.test(codeOf(error) ?? "")) throw error;
  } finally {
    db.close();
  }
}

/**
 * The text of a column that was selected as a BLOB. Stored text is read that way because libsql
 * aborts the process on a damaged byte that is not UTF-8.
 */
export function textOfBlob(blob: ArrayBuffer | Uint8Array): string {
  return decoder.decode(blob);
}

/** An existing file is never opened here: closing it would drop this process's locks on it. */
function createPrivately(path: string): void {
  try {
    closeSync(openSync(path, "wx", 0o600));
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw error;
  }
}

export function transact<T>(db: Sqlite, work: () => T): T {
  db.exec("BEGIN IMMEDIATE");
  try {
    const result = work();
    db.exec("COMMIT");
    return result;
  } catch (error) {
    // A full disk rolls back by itself.
    if (db.inTransaction) db.exec("ROLLBACK");
    throw error;
  }
}

/**
 * Claims a data folder for this process, and returns the function that lets it go. The lock is
 * SQLite's, so the kernel drops it when the process dies, however it dies.
 */
export function lockFolder(folder: string): () => void {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const db = new Database(`${folder}/lock`);
  try {
    db.exec("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE");
  } catch (error) {
    db.close();
    if (codeOf(error) !== "SQLITE_BUSY") throw error;
    throw new Error(
      `another orchctl is using the data folder ${folder}. Stop it, or choose another folder with --data-dir.`,
      { cause: error },
    );
  }
  return () => void db.close();
}
