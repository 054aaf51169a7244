import { Duplex, finished, type Writable } from "node:stream";

class PairedEnd extends Duplex {
  other!: PairedEnd;
  /** The writer on the other end, waiting for this end to be read. */
  #blocked: (() => void) | undefined;

  override _read(): void {
    const resume = this.#blocked;
    this.#blocked = undefined;
    resume?.();
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    // A later tick, as on a socket: HTTP/2 must not be re-entered from its own write.
    process.nextTick(() => {
      if (this.other.push(chunk)) done();
      else this.other.#blocked = done;
    });
  }

  override _final(done: () => void): void {
    this.other.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (!this.writableFinished || !this.readableEnded) this.other.destroy();
    done(error);
  }
}

/** Two ends of a connection in memory. Unlike Node's own pair, destroying one end closes both. */
export function duplexPair(): [Duplex, Duplex] {
  const [a, b] = [new PairedEnd(), new PairedEnd()];
  a.other = b;
  b.other = a;
  return [a, b];
}

/** Copies both ways until both are done, and closes one side when the other breaks. */
export async function splice(a: Duplex, b: Duplex): Promise<void> {
  const relay = (from: Duplex, to: Duplex): Promise<void> =>
    new Promise((resolve) => {
      const closed = (): void => {
        // After a clean end, what is still buffered has to be delivered first.
        if (from.readableEnded && !to.writableFinished) to.once("finish", () => to.destroy());
        else to.destroy();
        resolve();
      };
      if (from.destroyed) closed();
      else {
        from
          .on("error", () => from.destroy())
          .once("close", closed)
          .pipe(to);
      }
    });
  await Promise.all([relay(a, b), relay(b, a)]);
}

/** Resolves once `data` has been taken, or at once if nobody is there to take it. */
export function deliver(sink: Writable, data: Buffer | string): Promise<void> {
  if (!sink.writable) return Promise.resolve();
  return new Promise((resolve) => {
    const done = (): void => {
      sink.off("close", done);
      resolve();
    };
    sink.once("close", done).write(data, done);
  });
}

/** HTTP/2 would take over a socket's native handle, and miss the bytes already read from it. */
export function insulated(socket: Duplex): Duplex {
  const [inner, outer] = duplexPair();
  // The session must never see an end, only a close: Node crashes if it writes while half closed.
  socket.pipe(outer, { end: false }).pipe(socket);
  finished(socket, { writable: false }, () => outer.destroy());
  finished(outer, () => socket.destroy());
  return inner;
}
