// The edge: a process of its own that serves a node's Ingresses and DNS. It goes on with the last
// config that it was given, so traffic does not depend on the agent or the server being up.

import type { SendHandle } from "node:child_process";
import { Socket as UdpSocket } from "node:dgram";
import { createServer, Server, type Socket } from "node:net";
import type { Clock } from "../../../system/clock.ts";
import { checkFormat, codeOf, messageOf } from "../../../system/errors.ts";
import { sameJson } from "../../../system/json.ts";
import { type Address, listen } from "../../../system/listen.ts";
import type { Logger } from "../../../system/log.ts";
import { Wakeup } from "../../../system/wakeup.ts";
import { DnsServer, openDnsSockets } from "../dns/server.ts";
import { Zone } from "../dns/zone.ts";
import { Ingress } from "../ingress/ingress.ts";
import {
  EDGE_FORMAT,
  type EdgeConfig,
  type EdgeStatus,
  type SocketName,
  type StartMessage,
} from "./protocol.ts";

const BACKLOG = 4096;

interface Listener {
  socket: Server | UdpSocket;
  /** Where it was asked to listen. */
  at: Address | string | undefined;
}

export class Edge {
  readonly ingress: Ingress;
  readonly #dns: DnsServer;
  readonly #listeners = new Map<SocketName, Listener>();
  readonly #closed = new Wakeup();
  #config: EdgeConfig = { format: EDGE_FORMAT, ingress: undefined, dns: undefined };
  #zone: Zone | undefined;
  #clients = 0;

  constructor(context: { clock: Clock; log: Logger }) {
    this.ingress = new Ingress(context);
    this.#dns = new DnsServer(() => this.#zone, context);
  }

  /** Serves by this config on the sockets that it has. */
  configure(config: EdgeConfig): void {
    checkFormat("the edge's config", config.format, EDGE_FORMAT);
    const host = config.dns?.host ?? this.#config.dns?.host;
    this.#config = { ...config, dns: config.dns && { ...config.dns, host } };
    this.#zone = config.dns && new Zone(config.dns.zone);
    this.ingress.configure(config.ingress);
  }

  /** Opens the ports that its config asks for, and closes the rest. One call at a time. */
  async listen(): Promise<EdgeStatus> {
    for (const [name, { socket, at }] of this.#listeners) {
      if (!sameJson(at, this.#wantedAt(name)) && this.#listeners.delete(name)) socket.close();
    }
    const { ingress, dns } = this.#config;
    const problems: string[] = [];
    const report = (error: unknown): unknown => problems.push(messageOf(error));
    for (const name of ["http", "https"] as const) {
      const address = ingress?.[name];
      if (address === undefined || this.#listeners.has(name)) continue;
      await openPort(address, `--ingress-${name}`).then((port) => this.adopt(name, port), report);
    }
    if (dns?.host !== undefined && !this.#listeners.has("dnsUdp")) {
      await openDnsSockets(dns.host).then(({ udp, tcp }) => {
        this.adopt("dnsUdp", udp);
        this.adopt("dnsTcp", tcp);
      }, report);
    }
    const udp = this.#listeners.get("dnsUdp")?.socket;
    return { problems, dnsPort: udp instanceof UdpSocket ? udp.address().port : undefined };
  }

  /** Serves on a socket that is already listening. */
  adopt(name: SocketName, socket: Server | UdpSocket): void {
    this.#listeners.set(name, { socket, at: this.#wantedAt(name) });
    if (!(socket instanceof Server)) return this.#dns.serveUdp(socket);
    // Only accepting can fail, as when files run out, and that costs one connection.
    socket.on("error", () => {});
    socket.on("connection", (client) =>
      name === "dnsTcp" ? this.#dns.serveTcp(client) : this.#accept(client, name === "https"),
    );
  }

  /** All that a successor needs in order to serve in this one's place. */
  handover(): [StartMessage, SendHandle?][] {
    const { ingress } = this.#config;
    const config = {
      ...this.#config,
      ingress: ingress && {
        ...ingress,
        certificates: this.ingress.certificates.fill(ingress.certificates),
      },
    };
    return [
      [{ type: "config", config }],
      ...Array.from(this.#listeners, ([name, { socket }]): [StartMessage, SendHandle] => [
        { type: "socket", name },
        socket,
      ]),
    ];
  }

  /** Takes no more clients, and resolves once those that it has are gone. */
  async drain(): Promise<void> {
    const sockets = Array.from(this.#listeners.values(), ({ socket }) => socket);
    for (const socket of sockets) if (socket instanceof Server) socket.close();
    this.#listeners.clear();
    this.ingress.connections.drain();
    // A query that has been read can only be answered on the socket that it came by.
    await this.#dns.idle();
    for (const socket of sockets) if (socket instanceof UdpSocket) socket.close();
    await this.#closed.until(() => this.#clients === 0);
  }

  #accept(client: Socket, secure: boolean): void {
    this.#clients++;
    client.once("close", () => --this.#clients === 0 && this.#closed.notify());
    this.ingress.connections.accept(client, secure);
  }

  #wantedAt(name: SocketName): Listener["at"] {
    const { ingress, dns } = this.#config;
    return name === "http" || name === "https" ? ingress?.[name] : dns?.host;
  }
}

/** `::` is every address of both families, and on a machine without IPv6 every one of IPv4. */
async function openPort(address: Address, setting: string): Promise<Server> {
  const server = createServer();
  try {
    await listen(server, address, setting, BACKLOG);
    return server;
  } catch (error) {
    const code = codeOf(error instanceof Error ? error.cause : undefined);
    if (address.host !== "::" || (code !== "EAFNOSUPPORT" && code !== "EADDRNOTAVAIL")) throw error;
    return openPort({ ...address, host: "0.0.0.0" }, setting);
  }
}
