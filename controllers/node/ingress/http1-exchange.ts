import { type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import type { Duplex, Readable } from "node:stream";
import { splice } from "../../../system/streams.ts";
import type { Connection, Exchange, Headers, ResponseOptions } from "./exchange.ts";
import { formatHead, pairsOf, valuesOf, without } from "./headers.ts";

/** How long the rest of a body that nobody wants is read and dropped. */
const LINGER_MS = 30_000;
const NOTHING = Buffer.alloc(0);
const ABSOLUTE_FORM = /^https?:\/\/([^/?#]*)\/?(.*)$/is;
const AUTHORITY = /^[^\s/\\?#@]*$/;

export function hasBody({ headers }: IncomingMessage): boolean {
  return headers["transfer-encoding"] !== undefined || Number(headers["content-length"]) > 0;
}

export class Http1Exchange implements Exchange {
  readonly connection: Connection;
  readonly method: string;
  readonly authority: string | undefined;
  readonly target: string;
  readonly headers: Headers;
  readonly body: Readable | undefined;
  readonly upgrade: string | undefined;
  status: number | undefined;
  isClosed = false;
  onClose: (() => void) | undefined;
  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;
  #isHeadHeld = false;

  constructor(
    connection: Connection,
    request: IncomingMessage,
    response: ServerResponse,
    upgrade?: string,
  ) {
    const { url = "", rawHeaders } = request;
    const hosts = valuesOf(rawHeaders, "host");
    const absolute = url.startsWith("/") ? null : ABSOLUTE_FORM.exec(url);
    const authority = absolute?.[1] ?? hosts[0] ?? "";
    this.connection = connection;
    this.method = request.method ?? "GET";
    this.authority = hosts.length <= 1 && AUTHORITY.test(authority) ? authority : undefined;
    this.target = absolute === null ? url : `/${absolute[2]}`;
    this.headers = rawHeaders;
    this.body = hasBody(request) ? request : undefined;
    this.upgrade = upgrade;
    this.#request = request;
    this.#response = response;
    response.on("close", () => this.close());
    response.on("timeout", (socket: Socket) => {
      const isUnsent = !request.complete && !request.isPaused();
      if (isUnsent || socket.writableLength > 0) socket.destroy();
    });
  }

  close(): void {
    this.isClosed = true;
    this.onClose?.();
  }

  inform(status: number, headers: Headers): void {
    if (this.#request.httpVersion === "1.0") return;
    this.#response.socket?.write(formatHead(`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, headers));
  }

  respond(status: number, given: Headers, { reason, isComplete }: ResponseOptions = {}): void {
    const [length] = valuesOf(given, "content-length");
    const isChunked = length === undefined && !isComplete && this.#request.httpVersion !== "1.0";
    const headers = without(
      given,
      (name) => name === "content-length" || (name === "trailer" && !isChunked),
    );
    // Node changes the bytes of a Content-Disposition that follows the length.
    if (length !== undefined) headers.push("Content-Length", length);
    this.#response.writeHead(status, reason, headers);
    this.status = status;
    if (isComplete) return this.end();
    // The head goes with the first of the body, unless that has yet to come.
    this.#isHeadHeld = true;
    process.nextTick(() => this.#isHeadHeld && this.#response.write(NOTHING));
  }

  write(chunk: Buffer, resume: () => void): boolean {
    this.#isHeadHeld = false;
    if (this.#response.write(chunk)) return true;
    this.#response.once("drain", resume);
    return false;
  }

  end(trailers: Headers = []): void {
    this.#isHeadHeld = false;
    if (trailers.length > 0) this.#response.addTrailers(pairsOf(trailers));
    if (this.body !== undefined) this.#discardBody();
    this.#response.end();
  }

  abort(): void {
    this.#isHeadHeld = false;
    this.#response.destroy();
  }

  switchTo(task: Duplex, headers: Headers): void {
    const { socket } = this.#request;
    this.status = 101;
    this.#response.detachSocket(socket);
    socket.setTimeout(0).write(formatHead("HTTP/1.1 101 Switching Protocols", headers));
    void splice(socket, task);
  }

  /** Closing on a client that is still sending resets the connection, which loses the answer. */
  #discardBody(): void {
    const request = this.#request;
    const { socket } = request;
    request.unpipe().resume();
    if (request.complete) return;
    const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
    socket.destroySoon = (): void => void socket.end();
    request.once("end", () => {
      clearTimeout(timer);
      socket.destroySoon = (): void => void socket.end(() => socket.destroy());
      if (socket.writableEnded) socket.destroySoon();
    });
  }
}
