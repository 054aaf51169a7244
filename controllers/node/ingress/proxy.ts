import { once } from "node:events";
import {
  type ClientRequest,
  type IncomingMessage,
  request as httpRequest,
  type ServerResponse,
  STATUS_CODES,
} from "node:http";
import { type Duplex, pipeline } from "node:stream";
import { TLSSocket } from "node:tls";
import { portOf } from "../../../api/objects/ingress.ts";
import type { Service } from "../../../api/objects/service.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { type Clock, sleep } from "../../../system/clock.ts";
import { unsafeCast } from "../../../system/json.ts";
import { splice } from "../../../system/streams.ts";
import type { EndpointCache, Target } from "../network/endpoint-cache.ts";
import { type DialTarget, firstAnswering } from "../network/port-proxies.ts";
import type { RoutingTable } from "./routing.ts";

const HOP_BY_HOP = new Set([
  "connection",
  "keep-alive",
  "proxy-connection",
  "proxy-authorization",
  "te",
  "trailer",
  "upgrade",
  "expect",
]);

/** Whatever says who the client is comes from us alone. Some servers read `_` as `-`. */
const FORGEABLE = /^(forwarded|x[-_]forwarded[-_].*|x[-_]real[-_]ip)$/;

const HOLD_MS = 30_000;
const HOLD_RETRY_MS = 100;
/** Past this many, requests fail at once rather than use up the node's sockets. */
const MAX_HELD = 10_000;

class Unroutable extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

function endToEnd(
  { rawHeaders, headers }: IncomingMessage,
  unwanted: (name: string) => boolean,
): string[] {
  // The headers that frame the body are kept whatever Connection says, or a body could pass as a request.
  const named = (headers.connection ?? "")
    .toLowerCase()
    .split(/\s*,\s*/)
    .filter((name) => !["content-length", "transfer-encoding", "host"].includes(name));
  return rawHeaders.flatMap((name, i) => {
    const lower = name.toLowerCase();
    return i % 2 === 1 || HOP_BY_HOP.has(lower) || named.includes(lower) || unwanted(lower)
      ? []
      : [name, rawHeaders[i + 1] ?? ""];
  });
}

/**
 * Passes requests on to tasks, streaming both ways. Each request gets a new connection, so one that
 * cannot be made is safely tried on another task, and a task that leaves holds no idle ones.
 */
export class Proxy {
  readonly #table: () => RoutingTable;
  readonly #endpoints: EndpointCache;
  readonly #dial: DialTarget;
  readonly #clock: Clock;
  #turn = 0;
  #held = 0;

  constructor(table: () => RoutingTable, endpoints: EndpointCache, dial: DialTarget, clock: Clock) {
    this.#clock = clock;
    this.#table = table;
    this.#endpoints = endpoints;
    this.#dial = dial;
  }

  async request(incoming: IncomingMessage, response: ServerResponse): Promise<void> {
    try {
      const outgoing = await this.#open(incoming, ["Connection", "close"]);
      response.once("close", () => outgoing.destroy());
      if (incoming.socket.destroyed) outgoing.destroy();
      incoming.pipe(outgoing);
      const [reply] = unsafeCast<[IncomingMessage]>(await once(outgoing, "response"));
      response
        .writeHead(
          reply.statusCode ?? 502,
          endToEnd(reply, (name) => name === "transfer-encoding"),
        )
        .flushHeaders();
      // A failure on either side destroys the other, which is all that can be done by then.
      pipeline(reply, response, () => {});
    } catch (error) {
      const { status, message } = refusalOf(error);
      if (response.headersSent) response.destroy();
      else {
        response
          .writeHead(status, { "content-type": "text/plain", connection: "close" })
          .end(`${message}\n`);
      }
    }
  }

  /** After the request's head, the two connections are simply joined. */
  async upgrade(incoming: IncomingMessage, client: Duplex, head: Buffer): Promise<void> {
    client.on("error", () => client.destroy());
    try {
      const outgoing = await this.#open(incoming, [
        "Connection",
        "Upgrade",
        "Upgrade",
        incoming.headers.upgrade ?? "",
      ]);
      client.once("close", () => outgoing.destroy());
      const [reply, upstream, early] = await new Promise<[IncomingMessage, Duplex?, Buffer?]>(
        (resolve, reject) => {
          outgoing
            .once("upgrade", (...answer) => resolve(answer))
            .once("response", (answer) => resolve([answer]))
            .once("error", reject)
            .end();
        },
      );
      const headers =
        upstream === undefined
          ? [...endToEnd(reply, (name) => name === "transfer-encoding"), "Connection", "close"]
          : reply.rawHeaders;
      client.write(
        `HTTP/1.1 ${reply.statusCode} ${reply.statusMessage}\r\n${headers.map((text, i) => text + (i % 2 === 0 ? ": " : "\r\n")).join("")}\r\n`,
        "latin1",
      );
      if (upstream === undefined) return void pipeline(reply, client, () => client.destroy());
      if (early?.length) upstream.unshift(early);
      if (head.length > 0) client.unshift(head);
      await splice(client, upstream);
    } catch (error) {
      const { status, message } = refusalOf(error);
      client.end(
        `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\n\r\n${message}\n`,
      );
    }
  }

  async #open(incoming: IncomingMessage, connection: string[]): Promise<ClientRequest> {
    const {
      method,
      url = "",
      headers: { host = "" },
      socket,
    } = incoming;
    const upstream = await this.#connect(incoming);
    const client = socket.remoteAddress?.replace(/^::ffff:/, "") ?? "";
    const forwarded = [
      "X-Forwarded-For",
      client,
      "X-Real-IP",
      client,
      "X-Forwarded-Host",
      host,
      "X-Forwarded-Port",
      String(socket.localPort),
      "X-Forwarded-Proto",
      socket instanceof TLSSocket ? "https" : "http",
    ];
    try {
      const headers = [
        ...endToEnd(incoming, (name) => FORGEABLE.test(name)),
        ...forwarded,
        ...connection,
      ];
      return httpRequest({
        method,
        path: url,
        headers: unsafeCast<readonly string[]>(headers),
        createConnection: () => upstream,
      }).on("error", () => upstream.destroy());
    } catch (error) {
      upstream.destroy();
      throw error;
    }
  }

  /** While a Service that asks for it has no task that answers, as between a stop and a start, the request waits. */
  async #connect({ url = "", headers: { host = "" }, socket }: IncomingMessage): Promise<Duplex> {
    const deadline = this.#clock.now() + HOLD_MS;
    for (;;) {
      const { service, targets } = this.#backendOf(host, url);
      const upstream = await firstAnswering(targets, this.#turn++, this.#dial);
      if (upstream !== undefined) return upstream;
      const holds = service.metadata.annotations?.[Annotation.holdRequests] === "true";
      if (!holds || socket.destroyed || this.#clock.now() >= deadline || this.#held >= MAX_HELD) {
        throw targets.length === 0
          ? new Unroutable(503, "the service has no ready task")
          : new Unroutable(502, "no task of the service accepted the connection");
      }
      this.#held++;
      await sleep(this.#clock, HOLD_RETRY_MS);
      this.#held--;
    }
  }

  #backendOf(host: string, url: string): { service: Service; targets: Target[] } {
    const path = url.split("?", 1)[0] ?? "";
    // A task would resolve these, and so could be reached at a path that no rule sends to it.
    if (!path.startsWith("/") || /(^|\/|%2f)(\.|%2e){2}($|\/|%2f)/i.test(path)) {
      throw new Unroutable(400, "the path must be absolute, and without ..");
    }
    const destination = this.#table().route(host.toLowerCase().replace(/\.?(:\d+)?$/, ""), path);
    if (destination === undefined) throw new Unroutable(404, "no Ingress has this host and path");
    const ref = { namespace: destination.namespace, name: destination.backend.service.name };
    const service = this.#endpoints.services.get(ref);
    if (service === undefined) {
      throw new Unroutable(503, "the Ingress names a service that does not exist");
    }
    const port = portOf(destination.backend, service);
    if (port === undefined) {
      throw new Unroutable(503, "the Ingress names a port that its service lacks");
    }
    return { service, targets: this.#endpoints.readyTargetsOf(service, port) };
  }
}

function refusalOf(error: unknown): Unroutable {
  return error instanceof Unroutable
    ? error
    : new Unroutable(502, "the task broke off the connection");
}
