import { closeSync, createReadStream, openSync, rmSync, writeFileSync, writeSync } from "node:fs";
import { readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import type { Output, TimedLog } from "../../../../api/wire/timed-log.ts";
import { type Bytes, collect } from "../../../../system/bytes.ts";
import { checkFormat, codeOf, isSystemError, unlessMissing } from "../../../../system/errors.ts";
import { LOG_CUT_NOTICE, LOG_KEPT_BYTES } from "../runtime.ts";

// A process's output is a row of files of one size: out.aaaaaa, out.aaaaab and so on. Beside each is
// an index, times.aaaaaa, that says when each piece of it came: a header, then records of a 4-byte
// offset in the segment and a 6-byte time in milliseconds.

const SEGMENT_BYTES = LOG_KEPT_BYTES / 4;
const KEPT_SEGMENTS = LOG_KEPT_BYTES / SEGMENT_BYTES + 1;
const OUTPUT = "out.";
const TIMES = "times.";
const RECORD_BYTES = 10;
const TIMES_FORMAT = 1;
const TIMES_HEADER = `times ${TIMES_FORMAT}`.padEnd(RECORD_BYTES);
const DISK_FULL_NOTICE =
  "\n[orchctl: output was lost here, because it could not be written to disk]\n";

/** In base 26, with the digits a to z. */
function suffixOf(number: number): string {
  const digits = Array.from(number.toString(26).padStart(6, "0"));
  return String.fromCharCode(...digits.map((digit) => 97 + Number.parseInt(digit, 26)));
}

function numberOf(suffix: string): number {
  return Array.from(suffix).reduce((sum, letter) => sum * 26 + letter.charCodeAt(0) - 97, 0);
}

/** Writes one task's output, and keeps only its latest segments. */
export class LogWriter {
  readonly #folder: string;
  #files: { output: number; times: number } | undefined;
  #position = 0;
  /** In the open index, with its header. */
  #records = 0;
  #lastTime = 0;
  #hasLostOutput = false;

  constructor(folder: string) {
    this.#folder = folder;
  }

  /** What the disk does not take is dropped, so that the task carries on. */
  write(chunk: Buffer, time: number): void {
    try {
      if (this.#hasLostOutput) this.#append(Buffer.from(DISK_FULL_NOTICE), time);
      this.#hasLostOutput = false;
      this.#append(chunk, time);
    } catch (error) {
      if (!isSystemError(error)) throw error;
      this.#hasLostOutput = true;
    }
  }

  close(): void {
    for (const file of Object.values(this.#files ?? {})) closeSync(file);
    this.#files = undefined;
  }

  #append(chunk: Buffer, time: number): void {
    for (let done = 0; done < chunk.length;) {
      const offset = this.#position % SEGMENT_BYTES;
      const { output, times } = (this.#files ??= this.#openSegment());
      if (time !== this.#lastTime || offset === 0) {
        const record = Buffer.alloc(RECORD_BYTES);
        record.writeUInt32BE(offset, 0);
        record.writeUIntBE(time, 4, 6);
        // Placed by count, so that one which a full disk cut short is written over.
        this.#records += Math.floor(
          writeSync(times, record, 0, RECORD_BYTES, this.#records * RECORD_BYTES) / RECORD_BYTES,
        );
        this.#lastTime = time;
      }
      const written = writeSync(
        output,
        chunk,
        done,
        Math.min(chunk.length - done, SEGMENT_BYTES - offset),
      );
      done += written;
      this.#position += written;
      if (this.#position % SEGMENT_BYTES === 0) this.close();
    }
  }

  #openSegment(): { output: number; times: number } {
    const number = this.#position / SEGMENT_BYTES;
    const pathOf = (prefix: string, segment: number): string =>
      join(this.#folder, prefix + suffixOf(segment));
    if (number >= KEPT_SEGMENTS) {
      for (const prefix of [OUTPUT, TIMES]) {
        rmSync(pathOf(prefix, number - KEPT_SEGMENTS), { force: true });
      }
    }
    writeFileSync(pathOf(TIMES, number), TIMES_HEADER);
    this.#records = 1;
    return {
      output: openSync(pathOf(OUTPUT, number), "w"),
      times: openSync(pathOf(TIMES, number), "r+"),
    };
  }
}

async function suffixesIn(folder: string): Promise<string[]> {
  return ((await unlessMissing(readdir(folder))) ?? [])
    .filter((name) => name.startsWith(OUTPUT))
    .map((name) => name.slice(OUTPUT.length))
    .toSorted();
}

/** For tasks that the first release started, whose writer keeps everything. */
export async function dropOldSegments(folder: string): Promise<void> {
  for (const suffix of (await suffixesIn(folder)).slice(0, -KEPT_SEGMENTS)) {
    await rm(join(folder, OUTPUT + suffix), { force: true });
  }
}

/** Reads what is kept, and goes on for as long as `more` says, once it has waited, that more may come. */
export async function* readSegments(folder: string, more: () => Promise<boolean>): TimedLog {
  let position = 0;
  let index: TimeIndex | undefined;
  async function* readNew(): TimedLog {
    for (const suffix of (await suffixesIn(folder)).slice(-KEPT_SEGMENTS)) {
      const begins = numberOf(suffix) * SEGMENT_BYTES;
      if (position >= begins + SEGMENT_BYTES) continue;
      if (index?.suffix !== suffix) index = new TimeIndex(folder, suffix);
      try {
        const start = Math.max(0, position - begins);
        const chunks: Bytes = createReadStream(join(folder, OUTPUT + suffix), { start });
        for await (const chunk of chunks) {
          const batch = await index.split(chunk, Math.max(0, position - begins));
          if (position < begins) {
            const data = Buffer.from(position === 0 ? LOG_CUT_NOTICE : `\n${LOG_CUT_NOTICE}`);
            batch.unshift({ time: batch[0]?.time ?? 0, data });
          }
          position = Math.max(position, begins) + chunk.length;
          yield batch;
        }
      } catch (error) {
        // It was dropped just now, which the next one will show.
        if (codeOf(error) !== "ENOENT") throw error;
      }
    }
  }
  do yield* readNew();
  while (await more());
  yield* readNew();
}

/** One segment's times, read alongside its output. A time is written before the bytes that it is for. */
class TimeIndex {
  readonly suffix: string;
  readonly #folder: string;
  /** The records that have been read and not yet passed. */
  #ahead: Buffer = Buffer.alloc(0);
  #bytesRead = 0;
  #time: number | undefined;

  constructor(folder: string, suffix: string) {
    this.#folder = folder;
    this.suffix = suffix;
  }

  /** Cuts the chunk that is at `offset` in the segment wherever the time changes. */
  async split(chunk: Buffer, offset: number): Promise<Output[]> {
    await this.#readOn();
    const batch: Output[] = [];
    for (let done = 0; done < chunk.length;) {
      while (this.#nextOffset() <= offset + done) {
        this.#time = this.#ahead.readUIntBE(4, 6);
        this.#ahead = this.#ahead.subarray(RECORD_BYTES);
      }
      const data = chunk.subarray(done, Math.min(chunk.length, this.#nextOffset() - offset));
      batch.push({ time: this.#time ?? (await this.#lastWrittenAt()), data });
      done += data.length;
    }
    return batch;
  }

  #nextOffset(): number {
    return this.#ahead.length < RECORD_BYTES ? Infinity : this.#ahead.readUInt32BE(0);
  }

  async #readOn(): Promise<void> {
    const path = join(this.#folder, TIMES + this.suffix);
    const read = await unlessMissing(collect(createReadStream(path, { start: this.#bytesRead })));
    const whole = read?.subarray(0, read.length - (read.length % RECORD_BYTES));
    if (whole === undefined || whole.length === 0) return;
    const hasHeader = this.#bytesRead === 0;
    if (hasHeader) {
      checkFormat(
        path,
        Number(whole.toString("latin1", "times".length, RECORD_BYTES)),
        TIMES_FORMAT,
      );
    }
    this.#ahead = Buffer.concat([this.#ahead, whole.subarray(hasHeader ? RECORD_BYTES : 0)]);
    this.#bytesRead += whole.length;
  }

  /** For a task that the first release started, which has no index. */
  async #lastWrittenAt(): Promise<number> {
    return Math.floor((await stat(join(this.#folder, OUTPUT + this.suffix))).mtimeMs);
  }
}
