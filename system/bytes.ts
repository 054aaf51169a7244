export type Bytes = AsyncIterable<Buffer>;

const NEWLINE = 0x0a;

/** Splits a stream into lines without their newline. A line over `maxBytes` comes in pieces. */
export async function* lines(source: Bytes, maxBytes: number = Infinity): AsyncGenerator<string> {
  let held: Buffer[] = [];
  let heldBytes = 0;
  const take = (): string => {
    const line = Buffer.concat(held).toString();
    held = [];
    heldBytes = 0;
    return line;
  };
  for await (const chunk of source) {
    let start = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
      held.push(chunk.subarray(start, end));
      yield take();
      start = end + 1;
    }
    held.push(chunk.subarray(start));
    heldBytes += chunk.length - start;
    if (heldBytes >= maxBytes) yield take();
  }
  if (heldBytes > 0) yield take();
}

/** Passes a stream on, and throws `tooLarge()` as soon as it exceeds `maxBytes`. */
export async function* capped(source: Bytes, maxBytes: number, tooLarge: () => Error): Bytes {
  let size = 0;
  for await (const chunk of source) {
    size += chunk.length;
    if (size > maxBytes) throw tooLarge();
    yield chunk;
  }
}

export async function collect(source: Bytes): Promise<Buffer> {
  const chunks: Buffer[] = [];
  for await (const chunk of source) chunks.push(chunk);
  return Buffer.concat(chunks);
}

export async function* skip(source: Bytes, count: number): Bytes {
  let left = count;
  for await (const chunk of source) {
    if (left < chunk.length) yield chunk.subarray(left);
    left = Math.max(0, left - chunk.length);
  }
}

/** The offset at which the last `count` lines of a stream begin. */
export async function offsetOfTail(source: Bytes, count: number): Promise<number> {
  let starts = [0];
  let size = 0;
  for await (const chunk of source) {
    for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) {
      starts.push(size + at + 1);
    }
    size += chunk.length;
    if (starts.length > 2 * (count + 1)) starts = starts.slice(-(count + 1));
  }
  if (starts.at(-1) === size) starts.pop();
  return count === 0 ? size : (starts.at(-count) ?? 0);
}

export async function* bytesOf(content: string | Buffer): Bytes {
  yield Buffer.from(content);
}

/** Tells `onFailure` of the source's own errors, and not of those of whoever reads it. */
export async function* noticingFailure(source: Bytes, onFailure: (error: unknown) => void): Bytes {
  let reading = true;
  try {
    for await (const chunk of source) {
      reading = false;
      yield chunk;
      reading = true;
    }
  } catch (error) {
    if (reading) onFailure(error);
    throw error;
  }
}

/** Data that is known by its digest. It may be opened more than once. */
export interface Piece {
  digest: string;
  size: number;
  open(): Bytes;
}
