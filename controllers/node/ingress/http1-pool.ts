import { once } from "node:events";
import type { Socket } from "node:net";
import { type Duplex, PassThrough } from "node:stream";
import { connect as connectTls } from "node:tls";
import { type Dispatcher, Pool as UndiciPool } from "undici";
import { codeOf } from "../../../system/errors.ts";
import { type Address, formatHostPort } from "../../../system/listen.ts";
import type { Backend } from "./config.ts";
import type { Exchange, Headers } from "./exchange.ts";
import { endToEnd, MAX_HEADER_BYTES } from "./headers.ts";
import { CONNECT_MS, type Forward, isBodiless, type Outcome, type Pool } from "./pool.ts";
import { TaskSocket } from "./task-socket.ts";

/**
 * Below the 1 s after which the quickest servers close an idle connection, so that a request
 * does not meet a closing one. A server that states its limit is believed instead.
 */
const IDLE_MS = 750;

export class Http1Pool implements Pool {
  readonly #pool: UndiciPool;
  /** Connections that have been upgraded, and that undici has let go of. */
  readonly #switched = new Set<Duplex>();

  constructor(target: Address, api: Backend["api"]) {
    this.#pool = new UndiciPool(`http://${formatHostPort(target)}`, {
      keepAliveTimeout: IDLE_MS,
      maxHeaderSize: MAX_HEADER_BYTES,
      connect: (_, done) =>
        void open(target, api).then(
          (socket) => done(null, socket),
          (error: Error) => done(error, null),
        ),
    });
  }

  send({ exchange, headers, timeoutMs }: Forward): Promise<Outcome> {
    return new Promise((settle) => {
      const attempt = new Attempt(exchange, settle, this.#switched);
      const options = {
        method: exchange.method,
        path: exchange.target,
        headers: exchange.authority ? ["Host", exchange.authority, ...headers] : headers,
        body: attempt.body,
        upgrade: exchange.upgrade,
        headersTimeout: timeoutMs,
        bodyTimeout: timeoutMs,
      };
      this.#pool.dispatch(options, attempt);
    });
  }

  async close(): Promise<void> {
    await this.#pool.close();
    await Promise.allSettled(Array.from(this.#switched, (socket) => once(socket, "close")));
  }

  destroy(): void {
    void this.#pool.destroy();
    for (const socket of this.#switched) socket.destroy();
  }
}

async function open({ host, port }: Address, api: Backend["api"]): Promise<Socket> {
  const socket =
    api === undefined
      ? new TaskSocket().connect({ host, port })
      : connectTls({ host, port, ca: api.ca, servername: api.serverName });
  const timer = setTimeout(() => socket.destroy(new Error("it does not answer")), CONNECT_MS);
  await once(socket, api === undefined ? "connect" : "secureConnect").finally(() =>
    clearTimeout(timer),
  );
  // undici hears of errors while it uses the socket. One at any other time must not end the edge.
  socket.on("error", () => {});
  return socket.setNoDelay().setKeepAlive(true, 30_000);
}

function decode(raw: readonly (Buffer | string)[] | null): Headers {
  return (raw ?? []).map((item) => item.toString("latin1"));
}

/** Follows one request. Of undici's two handler interfaces, only this one gives headers as they were sent. */
class Attempt implements Dispatcher.DispatchHandler {
  /** undici destroys a body when a try fails, so it is never given the client's own stream. */
  readonly body: PassThrough | undefined;
  readonly #exchange: Exchange;
  readonly #settle: (outcome: Outcome) => void;
  readonly #switched: Set<Duplex>;
  #isSent = false;
  #isDone = false;
  #resume: () => void = () => {};

  constructor(exchange: Exchange, settle: (outcome: Outcome) => void, switched: Set<Duplex>) {
    this.#exchange = exchange;
    this.#settle = settle;
    this.#switched = switched;
    // Its errors are those that `onError` hears of.
    this.body = exchange.body && new PassThrough().on("error", () => {});
  }

  onConnect(abort: () => void): void {
    const exchange = this.#exchange;
    if (exchange.isClosed) return abort();
    this.#isSent = true;
    exchange.onClose = abort;
    if (this.body !== undefined) exchange.body?.pipe(this.body);
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void, reason: string): boolean {
    const headers = endToEnd(decode(raw));
    if (status < 200) {
      this.#exchange.inform(status, headers);
      return true;
    }
    const isComplete = isBodiless(this.#exchange, status);
    this.#resume = resume;
    this.#exchange.respond(status, headers, {
      reason: /^[ -~]+$/.test(reason) ? reason : undefined,
      isComplete,
    });
    // undici takes the length that a 304 may state for that of a missing body.
    if (isComplete) this.#finish();
    return true;
  }

  onData(chunk: Buffer): boolean {
    return this.#isDone || this.#exchange.write(chunk, this.#resume);
  }

  onComplete(trailers: string[] | null): void {
    if (this.#isDone) return;
    this.#exchange.end(endToEnd(decode(trailers)));
    this.#finish();
  }

  onUpgrade(_status: number, raw: Buffer[] | string[] | null, socket: Duplex): void {
    this.#switched.add(socket.once("close", () => this.#switched.delete(socket)));
    // The client may still be sending when the task has finished.
    socket.allowHalfOpen = true;
    this.#exchange.switchTo(socket, decode(raw));
    this.#finish();
  }

  onError(error: Error): void {
    if (!this.#isSent) this.#settle("unsent");
    else this.#settle(codeOf(error)?.endsWith("_TIMEOUT") ? "timeout" : "broken");
  }

  #finish(): void {
    this.#isDone = true;
    this.#exchange.onClose = undefined;
    this.#settle("done");
  }
}
