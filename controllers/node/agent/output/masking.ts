import type { TimedLog } from "../../../../api/wire/timed-log.ts";
import type { Bytes } from "../../../../system/bytes.ts";

const MASK = Buffer.from("***");

/** Masking anything shorter would garble the output, and give the value away by where it did. */
const SHORTEST = 4;
const SHORTEST_LINE = 8;

/**
 * What to look for: each secret and each long line of it, as they are and as a shell leaves them
 * when they are not quoted, and the secret as JSON writes it.
 */
function needlesOf(masks: readonly string[]): Buffer[] {
  const trimmed = (text: string): string =>
    text.replaceAll(/^[ \t\r\n]+|(?<![ \t\r\n])[ \t\r\n]+$/g, "");
  const unquoted = (text: string): string => text.replaceAll(/[ \t\n]+/g, " ");
  const texts = masks.flatMap((mask) => {
    const whole = trimmed(Buffer.from(mask, "base64").toString("latin1"));
    const lines = whole
      .split("\n")
      .map(trimmed)
      .filter((line) => line.length >= SHORTEST_LINE);
    const parts = [whole, ...lines];
    return [...parts, ...parts.map(unquoted), JSON.stringify(whole).slice(1, -1)];
  });
  return Array.from(new Set(texts), (text) => Buffer.from(text, "latin1")).filter(
    ({ length }) => length >= SHORTEST,
  );
}

/** Replaces secrets in a stream. The result does not depend on where its chunks were cut. */
class Masker {
  readonly #needles: readonly Buffer[];
  /** The end of what has come, which may be the start of a secret. */
  #held: Buffer = Buffer.alloc(0);
  /** How much of that lies under a mask that has already gone out. */
  #covered = 0;

  constructor(needles: readonly Buffer[]) {
    this.#needles = needles;
  }

  push(chunk: Buffer, last: boolean): Buffer {
    const data = Buffer.concat([this.#held, chunk]);
    const safe = last
      ? data.length
      : this.#needles.reduce(
          (least, needle) => Math.min(least, partialAt(data, needle)),
          data.length,
        );
    const parts: Buffer[] = [];
    let done = this.#covered;
    for (const [start, end] of this.#needles
      .flatMap((needle) => matchesOf(data, needle))
      .toSorted(([a], [b]) => a - b)) {
      if (start >= safe) break;
      if (start >= done) parts.push(data.subarray(done, start), MASK);
      done = Math.max(done, end);
    }
    if (done < safe) parts.push(data.subarray(done, safe));
    this.#held = data.subarray(safe);
    this.#covered = Math.max(0, done - safe);
    return Buffer.concat(parts);
  }
}

function matchesOf(data: Buffer, needle: Buffer): [number, number][] {
  const found: [number, number][] = [];
  for (let at = data.indexOf(needle); at >= 0; at = data.indexOf(needle, at + 1)) {
    found.push([at, at + needle.length]);
  }
  return found;
}

/** Where the longest unfinished match begins, or the end. */
function partialAt(data: Buffer, needle: Buffer): number {
  const first = needle.subarray(0, 1);
  for (
    let at = data.indexOf(first, Math.max(0, data.length - needle.length + 1));
    at >= 0;
    at = data.indexOf(first, at + 1)
  ) {
    if (needle.compare(data, at, data.length, 0, data.length - at) === 0) return at;
  }
  return data.length;
}

export async function* masked(source: Bytes, masks: readonly string[] = []): Bytes {
  const needles = needlesOf(masks);
  if (needles.length === 0) return yield* source;
  const masker = new Masker(needles);
  for await (const chunk of source) yield masker.push(chunk, false);
  yield masker.push(Buffer.alloc(0), true);
}

export async function* maskedLog(log: TimedLog, masks: readonly string[] = []): TimedLog {
  const needles = needlesOf(masks);
  if (needles.length === 0) return yield* log;
  const masker = new Masker(needles);
  let lastTime = 0;
  for await (const batch of log) {
    lastTime = batch.at(-1)?.time ?? lastTime;
    yield batch.map(({ time, data }) => ({ time, data: masker.push(data, false) }));
  }
  yield [{ time: lastTime, data: masker.push(Buffer.alloc(0), true) }];
}

export function maskText(text: string, masks: readonly string[] = []): string {
  return masks.length === 0
    ? text
    : new Masker(needlesOf(masks)).push(Buffer.from(text), true).toString();
}
