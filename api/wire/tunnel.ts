import http2, {
  type ClientHttp2Session,
  type IncomingHttpHeaders,
  type ServerHttp2Stream,
} from "node:http2";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import { type Bytes, collect } from "../../system/bytes.ts";
import { messageOf } from "../../system/errors.ts";
import { unsafeCast } from "../../system/json.ts";
import { onAbort, scoped } from "../../system/lifetime.ts";
import { insulated } from "../../system/streams.ts";
import { ApiError, parseStatus, toStatus } from "./status.ts";

// Many streams over one connection, whichever side dialled it. HTTP/2 supplies the framing and a
// flow-control window per stream, so that a stalled log reader cannot hold up a heartbeat.

const CALL_HEADER = "orchctl-call";

/** Accepts a call by returning what to do with its stream, or refuses it by throwing. */
export type Answer<Call> = (
  call: Call,
  signal: AbortSignal,
) => Promise<(stream: Duplex) => Promise<void>>;

export function sending(source: Bytes): (stream: Duplex) => Promise<void> {
  return (stream) => pipeline(source, stream);
}

/** The side that makes calls. */
export class Caller<Call> {
  readonly #session: ClientHttp2Session;
  readonly closed: Promise<void>;

  constructor(socket: Duplex) {
    this.#session = http2.connect("http://tunnel", { createConnection: () => insulated(socket) });
    // Its streams report the same error to those who are waiting on them.
    this.#session.on("error", () => this.close());
    this.closed = new Promise((resolve) => this.#session.once("close", resolve));
    void this.closed.then(() => socket.destroy());
  }

  /** Resolves once the other side has accepted. Aborting `signal` ends the stream. */
  open(call: Call, signal?: AbortSignal): Promise<Duplex> {
    return new Promise((resolve, reject) => {
      const lost = (): void =>
        reject(new ApiError("ServiceUnavailable", "the connection to the node was lost"));
      if (this.#session.destroyed || this.#session.closed) return lost();
      const stream = this.#session.request({
        ":method": "POST",
        [CALL_HEADER]: encodeURIComponent(JSON.stringify(call)),
      });
      const release = onAbort(signal, () => stream.close(http2.constants.NGHTTP2_CANCEL));
      stream.on("error", lost).once("close", release).once("close", lost);
      stream.once("response", ({ ":status": code }) => {
        stream.off("close", lost);
        if (code === 200) resolve(stream);
        else collect(stream.end()).then((body) => reject(parseStatus(body, code)), lost);
      });
    });
  }

  close(): void {
    this.#session.destroy();
  }
}

/** The side that answers calls. Settles when the connection has closed. */
export function answerCalls<Call>(
  socket: Duplex,
  answer: Answer<Call>,
  signal: AbortSignal,
): Promise<void> {
  return scoped(signal, async (scope) => {
    const session = http2.performServerHandshake(insulated(socket));
    session.on(
      "stream",
      (stream, headers) => void answerOne(stream, headers, answer, scope.signal),
    );
    session.on("error", () => session.destroy());
    onAbort(scope.signal, () => session.destroy());
    if (!session.destroyed) await new Promise((resolve) => session.once("close", resolve));
    socket.destroy();
  });
}

function answerOne<Call>(
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
  answer: Answer<Call>,
  signal: AbortSignal,
): Promise<void> {
  return scoped(signal, async (scope) => {
    stream.on("error", () => scope.abort()).once("close", () => scope.abort());
    try {
      const serve = await answer(
        unsafeCast<Call>(JSON.parse(decodeURIComponent(String(headers[CALL_HEADER])))),
        scope.signal,
      );
      stream.respond({ ":status": 200 });
      await serve(stream);
    } catch (error) {
      if (stream.destroyed || stream.headersSent) {
        stream.destroy(new Error(messageOf(error)));
        return;
      }
      const refusal =
        error instanceof ApiError ? error : new ApiError("InternalError", messageOf(error));
      stream.respond({ ":status": refusal.code });
      stream.end(JSON.stringify(toStatus(refusal)));
    }
  });
}
