import { createServer, type IncomingMessage, type Server, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { answer, type Connection, type Exchange } from "./exchange.ts";
import { formatHead, MAX_HEADER_BYTES, without } from "./headers.ts";
import { hasBody, Http1Exchange } from "./http1-exchange.ts";

/** How long a client may be silent. */
export interface ClientTimeouts {
  /** For the TLS handshake, and for a request's whole head. */
  headMs: number;
  /** While it sends a body or takes an answer, and between requests. */
  idleMs: number;
}

/** A client that stops sending this soon after its request has only closed its own half. Later, it has left. */
const HALF_CLOSE_MS = 1000;

interface Client {
  connection: Connection;
  /** When it finished its latest request. */
  askedAt: number;
  /** Node tells only the first of several pipelined requests that the client has left. */
  waiting: Set<Http1Exchange> | undefined;
}

/** Reads requests from connections that speak HTTP/1. */
export class Http1Server {
  readonly #server: Server;
  readonly #handle: (exchange: Exchange) => void;
  readonly #clients = new WeakMap<Socket, Client>();
  #isDraining = false;

  constructor(handle: (exchange: Exchange) => void, { headMs, idleMs }: ClientTimeouts) {
    this.#handle = handle;
    this.#server = createServer({
      maxHeaderSize: MAX_HEADER_BYTES,
      requestTimeout: 0,
      headersTimeout: headMs,
      keepAliveTimeout: idleMs,
      connectionsCheckingInterval: headMs / 4,
    });
    Object.assign(this.#server, { maxHeadersCount: 0, httpAllowHalfOpen: true, timeout: idleMs });
    this.#server
      .on("request", (request, response) => this.#onRequest(request, response))
      .on("upgrade", (request, _, head) => this.#onUpgrade(request, head))
      // It never listens itself, and checks `headersTimeout` only from this event on.
      .emit("listening");
  }

  serve(socket: Socket, connection: Connection): void {
    const client: Client = { connection, askedAt: Infinity, waiting: undefined };
    this.#clients.set(socket, client);
    socket.on("end", () => {
      if (performance.now() - client.askedAt > HALF_CLOSE_MS) socket.destroy();
    });
    socket.on("close", () => client.waiting?.forEach((exchange) => exchange.close()));
    this.#server.emit("connection", socket);
  }

  /** From now on, each connection closes after its next answer. */
  drain(): void {
    this.#isDraining = true;
  }

  #onRequest(request: IncomingMessage, response: ServerResponse): void {
    const client = this.#clients.get(request.socket);
    if (client === undefined) return;
    if (this.#isDraining) response.shouldKeepAlive = false;
    const exchange = new Http1Exchange(client.connection, request, response);
    client.askedAt = exchange.body === undefined ? performance.now() : Infinity;
    exchange.body?.once("end", () => (client.askedAt = performance.now()));
    if (response.socket === null) {
      (client.waiting ??= new Set()).add(exchange);
      response.once("socket", () => client.waiting?.delete(exchange));
    }
    const coding = request.headers["transfer-encoding"];
    if (coding === undefined || coding.toLowerCase() === "chunked") this.#handle(exchange);
    else answer(exchange, 501, "the only transfer coding is chunked\n");
  }

  #onUpgrade(request: IncomingMessage, head: Buffer): void {
    const { socket, method, url, httpVersion, rawHeaders } = request;
    const { upgrade = "" } = request.headers;
    const client = this.#clients.get(socket);
    if (client === undefined) return;
    // Node does not read the body of such a request. And after an upgrade to HTTP/2, a client could
    // ask the task for paths that no rule sends to it. So these are parsed again, without the offer.
    if (hasBody(request) || /\bh2c?\b/i.test(upgrade)) {
      const plain = without(rawHeaders, (name) => name === "upgrade");
      socket.unshift(
        Buffer.concat([formatHead(`${method} ${url} HTTP/${httpVersion}`, plain), head]),
      );
      this.#server.emit("connection", socket);
      return;
    }
    client.askedAt = Infinity;
    socket.unshift(head);
    const response = new ServerResponse(request);
    response.shouldKeepAlive = false;
    response.assignSocket(socket);
    response.on("finish", () => socket.destroySoon());
    socket.on("drain", () => response.emit("drain"));
    socket.on("timeout", () => response.emit("timeout", socket));
    this.#handle(new Http1Exchange(client.connection, request, response, upgrade));
  }
}
