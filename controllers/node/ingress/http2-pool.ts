import { once } from "node:events";
import { type ClientHttp2Session, type ClientHttp2Stream, connect, constants } from "node:http2";
import { type Address, formatHostPort } from "../../../system/listen.ts";
import type { Headers } from "./exchange.ts";
import { endToEnd, fromHttp2, toHttp2 } from "./headers.ts";
import { CONNECTION_WINDOW, HTTP2_OPTIONS } from "./http2-server.ts";
import { CONNECT_MS, type Forward, isBodiless, type Outcome, type Pool } from "./pool.ts";

const IDLE_MS = 60_000;
/** The least that HTTP/2 advises a server to allow, assumed until it has said. */
const USUAL_STREAMS = 100;

interface Connection {
  session: ClientHttp2Session;
  /** Settles with whether the task turned out to speak HTTP/2. */
  opened: Promise<boolean>;
  streams: number;
}

/** HTTP/2 without TLS, as gRPC needs. Requests share a connection until it is full. */
export class Http2Pool implements Pool {
  readonly #target: Address;
  readonly #connections = new Set<Connection>();
  #isClosing = false;

  constructor(target: Address) {
    this.#target = target;
  }

  async send(forward: Forward): Promise<Outcome> {
    const connection = Array.from(this.#connections).find(hasRoom) ?? this.#connect();
    const { session, opened } = connection;
    connection.streams++;
    try {
      const isUsable = (await opened) && !session.closed && !session.destroyed;
      return isUsable && !forward.exchange.isClosed ? await relay(session, forward) : "unsent";
    } catch {
      // Node throws for a request that HTTP/2 cannot carry, before sending any of it.
      return "broken";
    } finally {
      if (--connection.streams === 0 && this.#isClosing) session.close();
    }
  }

  async close(): Promise<void> {
    this.#isClosing = true;
    await Promise.allSettled(
      Array.from(this.#connections, ({ session, streams }) => {
        if (streams === 0) session.close();
        return once(session, "close");
      }),
    );
  }

  destroy(): void {
    for (const { session } of this.#connections) session.destroy(new Error("the task has gone"));
  }

  #connect(): Connection {
    const session = connect(`http://${formatHostPort(this.#target)}`, HTTP2_OPTIONS);
    const timer = setTimeout(() => session.destroy(), CONNECT_MS);
    const opened = new Promise<boolean>((resolve) => {
      session.once("remoteSettings", () => resolve(true)).once("close", () => resolve(false));
    }).finally(() => clearTimeout(timer));
    const connection = { session, opened, streams: 0 };
    this.#connections.add(connection);
    session
      // Each of its streams hears of a failure too.
      .on("error", () => {})
      .once("connect", () => session.setLocalWindowSize(CONNECTION_WINDOW))
      .once("close", () => this.#connections.delete(connection))
      .setTimeout(IDLE_MS, () => connection.streams === 0 && session.close());
    return connection;
  }
}

function hasRoom({ session, streams }: Connection): boolean {
  if (session.closed || session.destroyed) return false;
  return streams < Math.min(session.remoteSettings.maxConcurrentStreams ?? Infinity, USUAL_STREAMS);
}

function relay(session: ClientHttp2Session, forward: Forward): Promise<Outcome> {
  const { exchange, headers, timeoutMs } = forward;
  const stream = session.request(
    {
      ...toHttp2(headers),
      te: "trailers",
      ":method": exchange.method,
      ":path": exchange.target,
      ":authority": exchange.authority || undefined,
    },
    { endStream: exchange.body === undefined },
  );
  exchange.body?.pipe(stream);
  exchange.onClose = () => cancel(stream);

  return new Promise((settle) => {
    let trailers: Headers | undefined;
    const finish = (outcome: Outcome): void => {
      exchange.onClose = undefined;
      stream.removeAllListeners("data").removeAllListeners("end");
      settle(outcome);
      cancel(stream);
    };
    stream.setTimeout(timeoutMs, () => stream.isPaused() || finish("timeout"));
    stream.on("error", () => finish("broken")).on("close", () => finish("broken"));
    stream.on("headers", (fields) => {
      exchange.inform(Number(fields[":status"]), endToEnd(fromHttp2(fields)));
    });
    stream.on("trailers", (fields) => (trailers = endToEnd(fromHttp2(fields))));
    stream.on("response", (fields, flags) => {
      const status = Number(fields[":status"]);
      // gRPC tells an answer that is only headers from one with an empty body.
      const isComplete =
        (flags & constants.NGHTTP2_FLAG_END_STREAM) !== 0 || isBodiless(exchange, status);
      try {
        exchange.respond(status, endToEnd(fromHttp2(fields)), { isComplete });
      } catch {
        // It is one that the client's HTTP cannot carry.
        return finish("broken");
      }
      if (isComplete) return finish("done");
      stream.on("data", (chunk: Buffer) => {
        if (!exchange.write(chunk, () => stream.resume())) stream.pause();
      });
      stream.on("end", () => {
        // A stream that is reset ends too.
        if (stream.rstCode) return finish("broken");
        exchange.end(trailers);
        finish("done");
      });
    });
  });
}

/** Does nothing to a stream that both sides have finished. */
function cancel(stream: ClientHttp2Stream): void {
  if (!stream.closed) stream.close(constants.NGHTTP2_CANCEL);
}
