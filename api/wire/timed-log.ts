// A task's output with the time of each piece, and the form in which that is stored and sent: a
// header, then records of a 6-byte time in milliseconds, a 4-byte length, and that many bytes.

import type { Bytes } from "../../system/bytes.ts";
import { checkFormat } from "../../system/errors.ts";

/** Bytes that came at one time. A line's time is that of its first byte. */
export interface Output {
  time: number;
  data: Buffer;
}

/** It comes in batches, since a log can have a piece for every few bytes. */
export type TimedLog = AsyncIterable<Output[]>;

const LOG_FORMAT = 2;
/** Version 1 is the bare output, with no header. */
const MAGIC = Buffer.from("\0orchctl log\0");
export const LOG_HEADER: Buffer = Buffer.concat([MAGIC, Buffer.of(LOG_FORMAT)]);
const RECORD_HEAD_BYTES = 10;

export function encodeRecords(batch: readonly Output[]): Buffer {
  return Buffer.concat(
    batch.flatMap(({ time, data }) => {
      const head = Buffer.allocUnsafe(RECORD_HEAD_BYTES);
      head.writeUIntBE(time, 0, 6);
      head.writeUInt32BE(data.length, 6);
      return [head, data];
    }),
  );
}

export async function* encodeLog(log: TimedLog): Bytes {
  yield LOG_HEADER;
  for await (const batch of log) if (batch.length > 0) yield encodeRecords(batch);
}

/** Reads either version. All the lines of a bare one get the time `untimed()`. */
export async function* decodeLog(source: Bytes, untimed: () => number): TimedLog {
  let start: Buffer = Buffer.alloc(0);
  let read: ((chunk: Buffer) => Output[]) | undefined;
  const readBare = (data: Buffer): Output[] => [{ time: untimed(), data }];
  for await (const chunk of source) {
    if (read !== undefined) {
      yield read(chunk);
      continue;
    }
    start = Buffer.concat([start, chunk]);
    const compared = Math.min(start.length, MAGIC.length);
    if (start.compare(MAGIC, 0, compared, 0, compared) !== 0) {
      read = readBare;
      yield read(start);
    } else if (start.length >= LOG_HEADER.length) {
      checkFormat("this log", start.readUInt8(MAGIC.length), LOG_FORMAT);
      read = recordReader();
      yield read(start.subarray(LOG_HEADER.length));
    }
  }
  if (read === undefined && start.length > 0) yield readBare(start);
}

/** A record that spans chunks comes out in parts, so none is ever held whole. */
function recordReader(): (chunk: Buffer) => Output[] {
  let head: Buffer = Buffer.alloc(0);
  let time = 0;
  let left = 0;
  return (chunk) => {
    const batch: Output[] = [];
    for (let at = 0; at < chunk.length;) {
      const taken = chunk.subarray(at, at + (left > 0 ? left : RECORD_HEAD_BYTES - head.length));
      at += taken.length;
      if (left > 0) {
        left -= taken.length;
        batch.push({ time, data: taken });
        continue;
      }
      head = head.length === 0 ? taken : Buffer.concat([head, taken]);
      if (head.length < RECORD_HEAD_BYTES) continue;
      time = head.readUIntBE(0, 6);
      left = head.readUInt32BE(6);
      head = head.subarray(0, 0);
    }
    return batch;
  };
}

/** The output as the task wrote it. */
export async function* textOf(log: TimedLog): Bytes {
  for await (const batch of log) {
    if (batch.length > 0) yield Buffer.concat(batch.map(({ data }) => data));
  }
}

/** Leaves out the first `count` bytes of output. */
export async function* skipOutput(log: TimedLog, count: number): TimedLog {
  let left = count;
  for await (const batch of log) {
    yield left === 0
      ? batch
      : batch.flatMap(({ time, data }) => {
          const rest = data.subarray(left);
          left = Math.max(0, left - data.length);
          return rest.length === 0 ? [] : [{ time, data: rest }];
        });
  }
}

const NEWLINE = 0x0a;
const LONGEST_LINE = 2 ** 20;

/** One piece for each line, with its newline. A line over 1 MiB comes in several. */
export async function* linesOf(log: TimedLog): TimedLog {
  let held: Output[] = [];
  let heldBytes = 0;
  const takeHeld = (): Output => {
    const line = { time: held[0]?.time ?? 0, data: Buffer.concat(held.map(({ data }) => data)) };
    held = [];
    heldBytes = 0;
    return line;
  };
  for await (const batch of log) {
    const lines: Output[] = [];
    for (const { time, data } of batch) {
      for (let start = 0; start < data.length;) {
        const end = data.indexOf(NEWLINE, start) + 1 || data.length;
        const part = { time, data: data.subarray(start, end) };
        const isEnded = data[end - 1] === NEWLINE;
        start = end;
        if (isEnded && held.length === 0) lines.push(part);
        else {
          held.push(part);
          heldBytes += part.data.length;
          if (isEnded || heldBytes >= LONGEST_LINE) lines.push(takeHeld());
        }
      }
    }
    yield lines;
  }
  if (held.length > 0) yield [takeHeld()];
}

/** The output with each line's time in front of it, as RFC 3339. */
export async function* stampedTextOf(log: TimedLog): Bytes {
  let atLineStart = true;
  for await (const lines of linesOf(log)) {
    const parts: Buffer[] = [];
    for (const { time, data } of lines) {
      if (atLineStart) parts.push(Buffer.from(`${new Date(time).toISOString()} `));
      parts.push(data);
      atLineStart = data.at(-1) === NEWLINE;
    }
    if (parts.length > 0) yield Buffer.concat(parts);
  }
}
