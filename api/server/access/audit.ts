import { closeSync, fstatSync, openSync, renameSync, writeSync } from "node:fs";
import { type Clock, timestamp } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import type { Logger } from "../../../system/log.ts";

const ROTATE_BYTES = 50 * 2 ** 20;
/** Anyone can earn a refusal, so those of unknown callers must not be able to push the history out. */
const ANONYMOUS_WINDOW_MS = 60_000;
const ANONYMOUS_LINES = 5;

/** Who did what to which object. It has no place for a body or a message, which may hold secrets. */
export interface AuditEntry {
  time: string;
  user: string | undefined;
  token: string | undefined;
  from: string;
  verb: string;
  path: string;
  name: string | undefined;
  dryRun: true | undefined;
  code: number;
}

/** JSON lines in one file. At 50 MiB it becomes `PATH.1`, replacing the one before. */
export class AuditLog {
  readonly #path: string;
  readonly #clock: Clock;
  readonly #log: Logger;
  #file: number | undefined;
  #size = 0;

  /** The refusals of unknown callers since the window opened. */
  #anonymous: { count: number; cancel(): void } | undefined;

  constructor(path: string, clock: Clock, log: Logger) {
    this.#path = path;
    this.#clock = clock;
    this.#log = log;
  }

  /** Of a minute's anonymous refusals the first few are written, and then how many more there were. */
  record(entry: AuditEntry): void {
    if (entry.user === undefined && entry.code >= 400) {
      this.#anonymous ??= {
        count: 0,
        cancel: this.#clock.after(ANONYMOUS_WINDOW_MS, () => this.#closeWindow()),
      };
      if (++this.#anonymous.count > ANONYMOUS_LINES) return;
    }
    this.#write(entry);
  }

  close(): void {
    this.#closeWindow();
    this.#closeFile();
  }

  #closeWindow(): void {
    const anonymousRefusals = (this.#anonymous?.count ?? 0) - ANONYMOUS_LINES;
    this.#anonymous?.cancel();
    this.#anonymous = undefined;
    if (anonymousRefusals > 0) this.#write({ time: timestamp(this.#clock), anonymousRefusals });
  }

  #write(entry: object): void {
    try {
      if (this.#file === undefined) {
        this.#file = openSync(this.#path, "a", 0o600);
        this.#size = fstatSync(this.#file).size;
      }
      this.#size += writeSync(this.#file, `${JSON.stringify(entry)}\n`);
      if (this.#size < ROTATE_BYTES) return;
      this.#closeFile();
      renameSync(this.#path, `${this.#path}.1`);
    } catch (error) {
      this.#log.error({ ...entry, error: messageOf(error) }, "could not write to the audit log");
    }
  }

  #closeFile(): void {
    if (this.#file !== undefined) closeSync(this.#file);
    this.#file = undefined;
  }
}
