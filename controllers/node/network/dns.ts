import { createSocket, type Socket } from "node:dgram";
import { getServers } from "node:dns";
import { once } from "node:events";
import { createServer, isIPv6, type Server, type Socket as TcpSocket } from "node:net";
import {
  type Answer,
  AUTHORITATIVE_ANSWER,
  decode,
  encode,
  type Packet,
  RECURSION_AVAILABLE,
  RECURSION_DESIRED,
  TRUNCATED_RESPONSE,
} from "dns-packet";
import type { Service } from "../../../api/objects/service.ts";
import type { Clock } from "../../../system/clock.ts";
import { dial } from "../../../system/dial.ts";
import { messageOf } from "../../../system/errors.ts";
import { unsafeCast } from "../../../system/json.ts";
import { onAbort, withTimeout } from "../../../system/lifetime.ts";
import { type Address, listen } from "../../../system/listen.ts";
import type { Logger } from "../../../system/log.ts";
import { DOMAIN, type EndpointCache, type IsMember } from "./endpoint-cache.ts";

const TTL_SECONDS = 5;
const UPSTREAM_MS = 2000;
const UDP_BYTES = 512;
const MAX_IN_FLIGHT = 500;
const Code = { ok: 0, serverFailure: 2, noSuchName: 3 } as const;

type Found = { addresses: string[]; stable?: Service } | { alias: string };

/** What a name stands for: undefined if it is not ours to say, and null if it is and there is no such name. */
export function lookUp(
  endpoints: Pick<EndpointCache, "named" | "addressesOf">,
  asked: string,
): Found | null | undefined {
  const name = asked.toLowerCase().replace(/\.$/, "");
  for (const full of [name, `${name}.${DOMAIN}`, `${name}.svc.${DOMAIN}`]) {
    const services = Array.from(endpoints.named(full));
    const alias = services[0]?.spec.externalName;
    if (alias !== undefined) return { alias };
    if (services.length > 0) {
      return {
        addresses: services.flatMap(
          ({ metadata, spec: { clusterIP = "None", stableIP = clusterIP } }) =>
            stableIP === "None" ? endpoints.addressesOf(metadata).map(({ ip }) => ip) : [stableIP],
        ),
        stable: services.find(({ spec }) => spec.stableIP !== undefined),
      };
    }
  }
  if (!name.endsWith(`.${DOMAIN}`)) return undefined;
  const dot = name.indexOf(".");
  const members = Array.from(endpoints.named(name.slice(dot + 1))).flatMap(({ metadata }) =>
    endpoints.addressesOf(metadata),
  );
  const addresses = members
    .filter(({ hostname }) => hostname === name.slice(0, dot))
    .map(({ ip }) => ip);
  return addresses.length > 0 ? { addresses } : null;
}

/** The resolvers in the host's resolv.conf. */
export function hostResolvers(): Address[] {
  return getServers().map((server) => {
    const [, bracketed, plain, port] = /^(?:\[(.*)\]|([^:]*)):(\d+)$/.exec(server) ?? [];
    return { host: bracketed ?? plain ?? server, port: Number(port ?? 53) };
  });
}

/** Answers the cluster's names, and passes the rest to the host's resolvers. */
export class DnsServer {
  readonly #endpoints: EndpointCache;
  readonly #isMember: IsMember;
  readonly #clock: Clock;
  readonly #log: Logger;
  #inFlight = 0;
  #listening: { udp: Socket; tcp: Server } | undefined;

  constructor(
    endpoints: EndpointCache,
    isMember: IsMember,
    { clock, log }: { clock: Clock; log: Logger },
  ) {
    this.#endpoints = endpoints;
    this.#isMember = isMember;
    this.#clock = clock;
    this.#log = log;
  }

  /** Returns its port. That is not 53, which stays free for tasks and other resolvers; a rule redirects to it. */
  async listen(host: string): Promise<number> {
    const tcp = createServer((socket) => this.#serveTcp(socket));
    const port = await listen(tcp, { host, port: 0 }, "--cluster-cidr");
    const udp = createSocket("udp4");
    const unanswered = (error: unknown): void =>
      this.#log.debug({ error: messageOf(error) }, "could not answer a DNS query");
    this.#listening = { udp, tcp };
    udp.on("message", (query, client) => {
      this.#reply(query, "udp", client.address)
        .then((reply) => reply && udp.send(reply, client.port, client.address, () => {}))
        // The client's port can be 0, and the socket can have closed meanwhile.
        .catch(unanswered);
    });
    udp.on("error", unanswered);
    await once(udp.bind(port, host), "listening");
    return port;
  }

  close(): void {
    this.#listening?.udp.close();
    this.#listening?.tcp.close();
    this.#listening = undefined;
  }

  #serveTcp(socket: TcpSocket): void {
    socket
      .unref()
      .setTimeout(10_000, () => socket.destroy())
      .on("error", () => socket.destroy());
    onFrames(
      socket,
      (query) =>
        void this.#reply(query, "tcp", socket.remoteAddress ?? "").then((reply) =>
          reply ? socket.write(framed(reply)) : socket.destroy(),
        ),
    );
  }

  /** Undefined for what is not a query, or when there are too many. */
  async #reply(raw: Buffer, transport: "udp" | "tcp", client: string): Promise<Buffer | undefined> {
    if (this.#inFlight >= MAX_IN_FLIGHT) return undefined;
    this.#inFlight++;
    try {
      const query = decode(raw);
      const [question] = query.questions ?? [];
      if (question === undefined) return undefined;
      const respond = (flags: number, answers: Answer[] = []): Buffer =>
        encode({
          type: "response",
          id: query.id,
          flags: flags | RECURSION_AVAILABLE | ((query.flags ?? 0) & RECURSION_DESIRED),
          questions: [question],
          answers,
        });
      const found = lookUp(this.#endpoints, question.name);
      if (found === undefined) {
        return (await this.#forward(raw, transport)) ?? respond(Code.serverFailure);
      }
      if (found === null) {
        return respond(
          this.#endpoints.services.synced
            ? AUTHORITATIVE_ANSWER | Code.noSuchName
            : Code.serverFailure,
        );
      }

      const answers = await this.#records(question, await this.#asSeenBy(client, found));
      let reply = respond(AUTHORITATIVE_ANSWER, answers);
      while (transport === "udp" && reply.length > UDP_BYTES && answers.pop() !== undefined) {
        reply = respond(AUTHORITATIVE_ANSWER | TRUNCATED_RESPONSE, answers);
      }
      return reply;
    } catch (error) {
      this.#log.debug({ error: messageOf(error) }, "could not answer a DNS query");
      return undefined;
    } finally {
      this.#inFlight--;
    }
  }

  /** As under Compose, a task's own name gives its own address, which a server can listen on. */
  async #asSeenBy(client: string, found: Found): Promise<Found> {
    const service = "stable" in found ? found.stable : undefined;
    return service && (await this.#isMember(service, client)) ? { addresses: [client] } : found;
  }

  async #records(
    { name, type }: NonNullable<Packet["questions"]>[number],
    found: Found,
  ): Promise<Answer[]> {
    const records = (owner: string, addresses: string[]): Answer[] =>
      type === "A"
        ? addresses.slice(0, 500).map((data) => ({ type, name: owner, ttl: TTL_SECONDS, data }))
        : [];
    if ("addresses" in found) {
      // Clients mostly take the first, so turning the list spreads them.
      const turn = Math.floor(Math.random() * found.addresses.length);
      return records(name, [...found.addresses.slice(turn), ...found.addresses.slice(0, turn)]);
    }
    const alias: Answer = { type: "CNAME", name, ttl: TTL_SECONDS, data: found.alias };
    const inside = lookUp(this.#endpoints, found.alias);
    if (inside !== undefined) {
      return [
        alias,
        ...records(found.alias, inside !== null && "addresses" in inside ? inside.addresses : []),
      ];
    }
    const outside = await this.#forward(
      encode({
        type: "query",
        id: Math.floor(Math.random() * 65_536),
        flags: RECURSION_DESIRED,
        questions: [{ type, name: found.alias }],
      }),
      "udp",
    );
    return [alias, ...((outside && decode(outside).answers) ?? [])];
  }

  async #forward(query: Buffer, transport: "udp" | "tcp"): Promise<Buffer | undefined> {
    for (const resolver of hostResolvers()) {
      try {
        return await withTimeout(
          { clock: this.#clock, ms: UPSTREAM_MS, message: "it does not answer" },
          (signal) => (transport === "udp" ? askUdp : askTcp)(resolver, query, signal),
        );
      } catch (error) {
        this.#log.debug({ resolver, error: messageOf(error) }, "a resolver failed");
      }
    }
    return undefined;
  }
}

async function askUdp(
  { host, port }: Address,
  query: Buffer,
  signal: AbortSignal,
): Promise<Buffer> {
  const socket = createSocket({ type: isIPv6(host) ? "udp6" : "udp4", signal });
  // This is for an error that comes when nobody is waiting any more.
  socket.on("error", () => {});
  socket.connect(port, host);
  await once(socket, "connect", { signal });
  socket.send(query, (error) => error && socket.emit("error", error));
  return unsafeCast<[Buffer]>(await once(socket, "message", { signal }))[0];
}

async function askTcp(resolver: Address, query: Buffer, signal: AbortSignal): Promise<Buffer> {
  const socket = await dial(resolver, signal);
  onAbort(signal, () => socket.destroy());
  socket.write(framed(query));
  return new Promise((resolve) => onFrames(socket, resolve));
}

/** Over TCP, each message follows its length in two bytes. */
function framed(message: Buffer): Buffer {
  return Buffer.concat([Buffer.of(message.length >> 8, message.length & 255), message]);
}

function onFrames(socket: TcpSocket, handle: (message: Buffer) => void): void {
  let held: Buffer = Buffer.alloc(0);
  socket.on("data", (chunk) => {
    for (
      held = Buffer.concat([held, chunk]);
      held.length >= 2 && held.length >= 2 + held.readUInt16BE(0);
      held = held.subarray(2 + held.readUInt16BE(0))
    ) {
      handle(held.subarray(2, 2 + held.readUInt16BE(0)));
    }
  });
}
