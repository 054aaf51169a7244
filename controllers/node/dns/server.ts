// The DNS server that containers ask. It answers the cluster's names, and passes the rest to the
// machine's own resolvers.

import { createSocket, type Socket as UdpSocket } from "node:dgram";
import { once } from "node:events";
import { createServer, type Server, type Socket } from "node:net";
import {
  type Answer,
  AUTHORITATIVE_ANSWER,
  decode,
  encode,
  type Question,
  RECURSION_AVAILABLE,
  RECURSION_DESIRED,
  TRUNCATED_RESPONSE,
} from "dns-packet";
import { type Clock, sleep } from "../../../system/clock.ts";
import { codeOf, messageOf } from "../../../system/errors.ts";
import { withTimeout } from "../../../system/lifetime.ts";
import { listen } from "../../../system/listen.ts";
import type { Logger } from "../../../system/log.ts";
import { hostResolvConf } from "./resolv-conf.ts";
import { askTcp, askUdp, framed, onFrames } from "./transport.ts";
import { CLUSTER_ONLY_PORTS, DOMAIN, type Found, targetsOf, type Zone } from "./zone.ts";

const TTL_SECONDS = 5;
const UPSTREAM_MS = 2000;
const UDP_BYTES = 512;
const MAX_IN_FLIGHT = 500;
const MAX_RECORDS = 500;
/** A container can ask for a name before its start has returned its address. */
const STARTING_MS = 1000;
const LOOK_EVERY_MS = 10;
const Code = { serverFailure: 2, noSuchName: 3, refused: 5 } as const;

type Transport = "udp" | "tcp";

export interface DnsSockets {
  udp: UdpSocket;
  tcp: Server;
}

/** Both get the same port. That is not 53, which stays free for tasks and other resolvers; a rule redirects to it. */
export async function openDnsSockets(host: string): Promise<DnsSockets> {
  const tcp = createServer();
  const port = await listen(tcp, { host, port: 0 }, "--cluster-cidr");
  const udp = createSocket("udp4");
  try {
    await once(udp.bind(port, host), "listening");
    return { udp, tcp };
  } catch (error) {
    closeDnsSockets({ udp, tcp });
    if (codeOf(error) === "EADDRINUSE") return openDnsSockets(host);
    throw error;
  }
}

export function closeDnsSockets({ udp, tcp }: DnsSockets): void {
  udp.close();
  tcp.close();
}

export class DnsServer {
  /** Undefined until the cluster's names are known. */
  readonly #zone: () => Zone | undefined;
  readonly #clock: Clock;
  readonly #log: Logger;
  #inFlight = 0;

  constructor(zone: () => Zone | undefined, { clock, log }: { clock: Clock; log: Logger }) {
    this.#zone = zone;
    this.#clock = clock;
    this.#log = log;
  }

  serveUdp(udp: UdpSocket): void {
    udp.on("error", this.#unanswered).on("message", (query, client) => {
      this.#reply(query, "udp", client)
        .then((reply) => reply && udp.send(reply, client.port, client.address, () => {}))
        // The client's port can be 0, and the socket can have closed meanwhile.
        .catch(this.#unanswered);
    });
  }

  serveTcp(socket: Socket): void {
    socket
      .unref()
      .setTimeout(10_000, () => socket.destroy())
      .on("error", () => socket.destroy());
    onFrames(
      socket,
      (query) =>
        void this.#reply(query, "tcp", {
          address: socket.remoteAddress ?? "",
          port: socket.remotePort ?? Infinity,
        }).then((reply) => (reply ? socket.write(framed(reply)) : socket.destroy())),
    );
  }

  /** Resolves at a moment when every query has been answered, or once the slowest would have been. */
  async idle(): Promise<void> {
    const deadline = this.#clock.now() + 3 * UPSTREAM_MS;
    while (this.#inFlight > 0 && this.#clock.now() < deadline) {
      await sleep(this.#clock, LOOK_EVERY_MS);
    }
  }

  readonly #unanswered = (error: unknown): void =>
    this.#log.debug({ error: messageOf(error) }, "could not answer a DNS query");

  /** Undefined for what is not a query, or when there are too many. */
  async #reply(
    raw: Buffer,
    transport: Transport,
    { address: client, port }: { address: string; port: number },
  ): Promise<Buffer | undefined> {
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
      const zone = this.#zone();
      if (zone === undefined && isOurs(question.name)) return respond(Code.serverFailure);
      const found = zone?.lookUp(question.name);
      if (found === undefined) {
        if (port <= CLUSTER_ONLY_PORTS.last) return respond(Code.refused);
        return (await this.#forward(raw, transport)) ?? respond(Code.serverFailure);
      }
      if (found === null) return respond(AUTHORITATIVE_ANSWER | Code.noSuchName);

      const isOwn = await this.#isMember(question.name, client);
      const seen = isOwn && "addresses" in found ? { ...found, addresses: [client] } : found;
      const answers = (await this.#records(question, seen)).slice(0, MAX_RECORDS);
      let reply = respond(AUTHORITATIVE_ANSWER, answers);
      while (transport === "udp" && reply.length > UDP_BYTES && answers.pop() !== undefined) {
        reply = respond(AUTHORITATIVE_ANSWER | TRUNCATED_RESPONSE, answers);
      }
      return reply;
    } catch (error) {
      this.#unanswered(error);
      return undefined;
    } finally {
      this.#inFlight--;
    }
  }

  /** As under Compose, a task's own name gives its own address, which a server can listen on. */
  async #isMember(name: string, client: string): Promise<boolean> {
    const deadline = this.#clock.now() + STARTING_MS;
    for (; ; await sleep(this.#clock, LOOK_EVERY_MS)) {
      const zone = this.#zone();
      const found = zone?.lookUp(name);
      const groups = (found && "services" in found ? found.services : []).flatMap(
        ({ members }) => members ?? [],
      );
      if (groups.some(({ addresses }) => addresses.includes(client))) return true;
      const mayBeStarting = !zone?.running.has(client) && groups.some((each) => each.isStarting);
      if (!mayBeStarting || this.#clock.now() >= deadline) return false;
    }
  }

  async #records({ name, type }: Question, found: Found): Promise<Answer[]> {
    if (!("alias" in found)) return recordsOf({ name, type }, found);
    const alias: Answer = { type: "CNAME", name, ttl: TTL_SECONDS, data: found.alias };
    const question = { type, name: found.alias };
    const inside = this.#zone()?.lookUp(found.alias);
    if (inside !== undefined) {
      return inside === null || "alias" in inside
        ? [alias]
        : [alias, ...recordsOf(question, inside)];
    }
    const id = Math.floor(Math.random() * 65_536);
    const query = encode({ type: "query", id, flags: RECURSION_DESIRED, questions: [question] });
    const outside = await this.#forward(query, "udp");
    return [alias, ...((outside && decode(outside).answers) ?? [])];
  }

  async #forward(query: Buffer, transport: Transport): Promise<Buffer | undefined> {
    for (const host of hostResolvConf().servers) {
      try {
        return await withTimeout(
          { clock: this.#clock, ms: UPSTREAM_MS, message: "it does not answer" },
          (signal) => (transport === "udp" ? askUdp : askTcp)({ host, port: 53 }, query, signal),
        );
      } catch (error) {
        this.#log.debug({ resolver: host, error: messageOf(error) }, "a resolver failed");
      }
    }
    return undefined;
  }
}

function isOurs(name: string): boolean {
  return name.toLowerCase().endsWith(`.${DOMAIN}`);
}

function recordsOf({ name, type }: Question, found: Exclude<Found, { alias: string }>): Answer[] {
  const ttl = TTL_SECONDS;
  if (type === "SRV") {
    const targets = "targets" in found ? found.targets : found.services.flatMap(targetsOf);
    return targets.map(({ name: target, port }) => ({
      type,
      name,
      ttl,
      data: { priority: 0, weight: 1, port, target },
    }));
  }
  if (type !== "A" || "targets" in found) return [];
  // Clients mostly take the first, so turning the list spreads them.
  const { addresses } = found;
  const turn = Math.floor(Math.random() * addresses.length);
  return [...addresses.slice(turn), ...addresses.slice(0, turn)].map((data) => ({
    type,
    name,
    ttl,
    data,
  }));
}
