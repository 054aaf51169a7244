import { type IncomingHttpHeaders, type ServerHttp2Stream } from "node:http2";
import type { Duplex, Readable } from "node:stream";
import type { Connection, Exchange, Headers, ResponseOptions } from "./exchange.ts";
import { fromHttp2, toHttp2 } from "./headers.ts";

export class Http2Exchange implements Exchange {
  readonly connection: Connection;
  readonly method: string;
  readonly authority: string | undefined;
  readonly target: string;
  readonly headers: Headers;
  readonly body: Readable | undefined;
  readonly upgrade = undefined;
  status: number | undefined;
  onClose: (() => void) | undefined;
  readonly #stream: ServerHttp2Stream;
  #trailers: Headers = [];

  constructor(connection: Connection, stream: ServerHttp2Stream, fields: IncomingHttpHeaders) {
    this.connection = connection;
    this.method = fields[":method"] ?? "GET";
    this.authority = fields[":authority"] ?? fields.host;
    this.target = fields[":path"] ?? "";
    this.headers = fromHttp2(fields);
    this.body = stream.endAfterHeaders || fields["content-length"] === "0" ? undefined : stream;
    this.#stream = stream;
    // A stream that fails also closes, which is all that matters here.
    stream.on("error", () => {}).on("close", () => this.onClose?.());
    stream.on("aborted", () => this.onClose?.());
    stream.on("timeout", () => {
      // A call that streams may pause for as long as it likes. A body of a stated length may not.
      const isUnsent =
        fields["content-length"] !== undefined && !stream.state.remoteClose && !stream.isPaused();
      if (isUnsent || stream.writableLength > 0) this.abort();
    });
  }

  get isClosed(): boolean {
    return this.#stream.closed || this.#stream.destroyed;
  }

  inform(status: number, headers: Headers): void {
    if (!this.isClosed) this.#stream.additionalHeaders({ ...toHttp2(headers), ":status": status });
  }

  respond(status: number, headers: Headers, { isComplete = false }: ResponseOptions = {}): void {
    if (!this.isClosed) {
      const options = { endStream: isComplete, waitForTrailers: !isComplete };
      this.#stream
        .once("wantTrailers", () => this.#stream.sendTrailers(toHttp2(this.#trailers)))
        .respond({ ...toHttp2(headers), ":status": status }, options);
    }
    this.status = status;
    if (isComplete) this.#discardBody();
  }

  write(chunk: Buffer, resume: () => void): boolean {
    if (this.isClosed || this.#stream.write(chunk)) return true;
    this.#stream.once("drain", resume);
    return false;
  }

  end(trailers: Headers = []): void {
    this.#trailers = trailers;
    this.#discardBody();
    this.#stream.end();
  }

  abort(): void {
    this.#stream.destroy(new Error("the answer was broken off"));
  }

  switchTo(task: Duplex): void {
    task.destroy();
    this.abort();
  }

  #discardBody(): void {
    this.#stream.unpipe().resume();
  }
}
