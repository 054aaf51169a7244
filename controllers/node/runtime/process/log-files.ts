import { closeSync, createReadStream, openSync, rmSync, writeFileSync, writeSync } from "node:fs";
import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Bytes } from "../../../../system/bytes.ts";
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
export async function* readSegments(folder: string, more: () => Promise<boolean>): Bytes {
  let position = 0;
  async function* readNew(): Bytes {
    for (const suffix of (await suffixesIn(folder)).slice(-KEPT_SEGMENTS)) {
      const begins = numberOf(suffix) * SEGMENT_BYTES;
      if (position >= begins + SEGMENT_BYTES) continue;
      if (position < begins) {
        yield Buffer.from(position === 0 ? LOG_CUT_NOTICE : `\n${LOG_CUT_NOTICE}`);
      }
      position = Math.max(position, begins);
      try {
        const path = join(folder, OUTPUT + suffix);
        for await (const chunk of createReadStream(path, { start: position - begins })) {
          position += Buffer.byteLength(chunk);
          yield chunk;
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

/** When each piece of the kept output came, by its position in the whole. A line's time is that of its first byte. */
export async function readTimes(folder: string): Promise<{ position: number; time: number }[]> {
  const times: { position: number; time: number }[] = [];
  for (const suffix of await suffixesIn(folder)) {
    const path = join(folder, TIMES + suffix);
    const index = (await unlessMissing(readFile(path))) ?? Buffer.alloc(0);
    checkFormat(path, Number(index.toString("latin1", "times".length, RECORD_BYTES)), TIMES_FORMAT);
    for (let at = RECORD_BYTES; at + RECORD_BYTES <= index.length; at += RECORD_BYTES) {
      const position = numberOf(suffix) * SEGMENT_BYTES + index.readUInt32BE(at);
      times.push({ position, time: index.readUIntBE(at + 4, 6) });
    }
  }
  return times;
}
