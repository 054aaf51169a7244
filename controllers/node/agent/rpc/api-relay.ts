import { connect, createServer, type Server } from "node:net";
import { SERVER_NAME } from "../../../../api/objects/well-known.ts";
import type { RuntimeName } from "../../../../api/objects/task/accessors.ts";
import { listen } from "../../../../system/listen.ts";
import { splice } from "../../../../system/streams.ts";
import type { AgentState } from "../../state/agent-state.ts";
import type { ApiAddress } from "../context.ts";

export interface ApiRoute {
  /** The server that the agent is using now. */
  server(): string;
  ca: string;
}

/** How containers reach this machine. */
interface Gateway {
  listenOn: string;
  seenAs: string;
  /** Other machines can reach that address too, and are turned away. */
  isOnlyForThisMachine?: boolean;
}

/**
 * Gives tasks a way to the server that always matches its certificate, works when it listens only
 * on loopback, and follows the agent's fail-over. Bytes pass through untouched, TLS and all.
 */
export class ApiRelay {
  readonly #route: ApiRoute;
  readonly #state: AgentState;
  readonly #gateway: () => Promise<Gateway>;
  readonly #servers = new Map<string, Promise<Server>>();

  constructor(route: ApiRoute, state: AgentState, gateway: () => Promise<Gateway>) {
    this.#route = route;
    this.#state = state;
    this.#gateway = gateway;
  }

  async addressFor(runtime: RuntimeName): Promise<ApiAddress> {
    const gateway = runtime === "docker" ? await this.#gateway() : undefined;
    await this.#open({ listenOn: "127.0.0.1" });
    if (gateway !== undefined) await this.#open(gateway);
    const url = `https://${gateway === undefined ? "127.0.0.1" : SERVER_NAME}:${this.#state.get("apiRelayPort")}`;
    return {
      url,
      ca: this.#route.ca,
      hosts: gateway === undefined ? [] : [`${SERVER_NAME}:${gateway.seenAs}`],
    };
  }

  async close(): Promise<void> {
    await Promise.allSettled(
      Array.from(this.#servers.values(), async (server) => (await server).close()),
    );
  }

  #open({
    listenOn: host,
    isOnlyForThisMachine = false,
  }: Omit<Gateway, "seenAs">): Promise<Server> {
    const opening = this.#servers.get(host) ?? this.#listen(host, isOnlyForThisMachine);
    this.#servers.set(host, opening);
    opening.catch(() => this.#servers.delete(host));
    return opening;
  }

  /** The port is remembered, so that tasks which outlive the agent find it again. */
  async #listen(host: string, isOnlyForThisMachine: boolean): Promise<Server> {
    const server = createServer({ allowHalfOpen: true }, (socket) => {
      if (isOnlyForThisMachine && socket.remoteAddress !== host) return void socket.destroy();
      const { hostname, port } = new URL(this.#route.server());
      void splice(
        socket.unref(),
        connect({
          host: hostname.replaceAll(/[[\]]/g, ""),
          port: Number(port || 443),
          allowHalfOpen: true,
        }).unref(),
      );
    });
    this.#state.set(
      "apiRelayPort",
      await listen(
        server,
        { host, port: this.#state.get("apiRelayPort") ?? 0 },
        "a new --data-dir",
      ),
    );
    return server;
  }
}
