import type { ZoneData } from "../dns/zone.ts";
import type { IngressConfig } from "../ingress/config.ts";

// What an agent and its edge say to each other, by HTTP on a socket in the agent's folder, and what
// an edge says to the one that replaces it. During an upgrade the two are of different releases, so
// these may gain optional fields. Any other change raises the format.

export const EDGE_FORMAT = 1;
export const EDGE_SOCKET = "edge.sock";

export interface EdgeConfig {
  format: number;
  ingress: IngressConfig | undefined;
  /** Without a host, it stays where it is. */
  dns: { host: string | undefined; zone: ZoneData } | undefined;
}

export interface EdgeStatus {
  /** Why any port could not be opened. */
  problems: string[];
  dnsPort: number | undefined;
}

/** How to start an edge. */
export interface Program {
  argv: string[];
  /** Changes with the code, and with Node. */
  build: string;
}

export const EdgeRoute = {
  /** Takes an EdgeConfig, and answers with an EdgeStatus once that is being served. */
  config: "/config",
  /** A Greeting, and then a LogLine for each thing to report. It ends when the edge stops serving. */
  events: "/events",
  metrics: "/metrics",
  /** Takes a Program, which is started and given the listening sockets. */
  replace: "/replace",
  stop: "/stop",
} as const;

export interface Greeting {
  build: string;
  pid: number;
}

export interface LogLine {
  level: "warn" | "error";
  fields: object;
  message: string;
}

export type SocketName = "http" | "https" | "dnsTcp" | "dnsUdp";

/** From whoever starts an edge to that edge, in this order. Only a predecessor sends the first two. */
export type StartMessage =
  | { type: "config"; config: EdgeConfig }
  | { type: "socket"; name: SocketName }
  | { type: "start"; folder: string; build: string; endsWithParent: boolean };

/** From an edge to whoever started it. A predecessor goes on to get each config, while it drains. */
export type StartReply =
  { type: "ready" } | { type: "failed"; message: string } | { type: "config"; config: EdgeConfig };
