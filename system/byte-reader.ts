import type { Bytes } from "./bytes.ts";

/** Reads a stream in pieces of the sizes that its format gives. */
export class ByteReader {
  /** How many bytes have been taken. */
  position = 0;
  readonly #chunks: AsyncIterator<Buffer>;
  readonly #endedEarly: () => Error;
  #held: Buffer = Buffer.alloc(0);

  constructor(source: Bytes, endedEarly: () => Error) {
    this.#chunks = source[Symbol.asyncIterator]();
    this.#endedEarly = endedEarly;
  }

  /** Exactly `count` bytes. */
  async *take(count: number): Bytes {
    for (const end = this.position + count; this.position < end;) yield await this.#next(end);
  }

  async skipTo(position: number): Promise<void> {
    while (this.position < position) await this.#next(position);
  }

  async skipRest(): Promise<void> {
    while ((await this.#chunks.next()).done !== true);
  }

  async close(): Promise<void> {
    await this.#chunks.return?.();
  }

  async #next(end: number): Promise<Buffer> {
    while (this.#held.length === 0) {
      const next = await this.#chunks.next();
      if (next.done === true) throw this.#endedEarly();
      this.#held = next.value;
    }
    const piece = this.#held.subarray(0, end - this.position);
    this.#held = this.#held.subarray(piece.length);
    this.position += piece.length;
    return piece;
  }
}
