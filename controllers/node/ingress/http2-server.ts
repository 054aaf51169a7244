import { createServer, type Http2Server as Server, type ServerHttp2Session } from "node:http2";
import type { Socket } from "node:net";
import type { Connection, Exchange } from "./exchange.ts";
import { MAX_HEADER_BYTES } from "./headers.ts";
import type { ClientTimeouts } from "./http1-server.ts";
import { Http2Exchange } from "./http2-exchange.ts";

/** For connections from clients, and to tasks. */
export const HTTP2_OPTIONS = {
  maxHeaderListPairs: 1000,
  maxSendHeaderBlockLength: 2 * MAX_HEADER_BYTES,
  /** In megabytes, for all that a connection has buffered. */
  maxSessionMemory: 64,
  settings: {
    maxHeaderListSize: MAX_HEADER_BYTES,
    maxConcurrentStreams: 128,
    initialWindowSize: 256 * 1024,
    enablePush: false,
  },
};

/** The default of 64 KiB would hold all of a connection's uploads to that much for each round trip. */
export const CONNECTION_WINDOW = 1024 * 1024;

/** Reads requests from connections that speak HTTP/2. */
export class Http2Server {
  readonly #server: Server = createServer(HTTP2_OPTIONS);
  readonly #handle: (exchange: Exchange) => void;
  readonly #idleMs: number;
  #isDraining = false;

  constructor(handle: (exchange: Exchange) => void, { idleMs }: ClientTimeouts) {
    this.#handle = handle;
    this.#idleMs = idleMs;
  }

  serve(socket: Socket, connection: Connection): void {
    this.#server
      .once("session", (session) => this.#onSession(session, connection))
      .emit("connection", socket);
  }

  /**
   * From now on, each connection is closed at its next request. Closing one that is idle could cross
   * with a request, which not every client sends again.
   */
  drain(): void {
    this.#isDraining = true;
  }

  #onSession(session: ServerHttp2Session, connection: Connection): void {
    let open = 0;
    session.setLocalWindowSize(CONNECTION_WINDOW);
    session.on("timeout", () => open === 0 && session.destroy()).setTimeout(this.#idleMs);
    session.on("stream", (stream, fields) => {
      open++;
      stream.once("close", () => open--).setTimeout(this.#idleMs);
      // Requests that came along with this one are read first.
      if (this.#isDraining) setImmediate(() => session.close());
      this.#handle(new Http2Exchange(connection, stream, fields));
    });
  }
}
