/* oxlint-disable no-underscore-dangle -- Node's names for a stream's own methods */
import { Socket } from "node:net";
import { codeOf } from "../../../system/errors.ts";

type Done = (error?: Error | null) => void;

/**
 * A task may refuse an upload by answering and hanging up. The next write then fails, and an ordinary
 * socket would close with that answer unread. This one goes on to read it.
 */
export class TaskSocket extends Socket {
  override _write(chunk: unknown, encoding: BufferEncoding, done: Done): void {
    super._write(chunk, encoding, unlessHungUp(done));
  }

  override _writev(chunks: { chunk: unknown; encoding: BufferEncoding }[], done: Done): void {
    super._writev?.(chunks, unlessHungUp(done));
  }
}

/** After a hang-up the write never completes, so the writer waits until reading has come to its end. */
function unlessHungUp(done: Done): Done {
  return (error) => {
    const code = codeOf(error);
    if (code !== "EPIPE" && code !== "ECONNRESET") done(error);
  };
}
