// The HTTP proxy that serves Ingresses. It runs in the edge process, and knows the cluster only
// through its config.

import type { Clock } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import type { Logger } from "../../../system/log.ts";
import { Certificates } from "./certificates.ts";
import type { IngressConfig, Route } from "./config.ts";
import { Connections } from "./connections.ts";
import { answer, type Exchange } from "./exchange.ts";
import { headersForTask, TrustedProxies } from "./forwarded.ts";
import type { ClientTimeouts } from "./http1-server.ts";
import { IngressMetrics } from "./metrics.ts";
import { Proxy } from "./proxy.ts";
import { hostNameOf, isRoutablePath, RoutingTable } from "./routing.ts";

/** `idleMs` is above the 60 s for which load balancers commonly keep a connection. */
const CLIENT_TIMEOUTS: ClientTimeouts = { headMs: 30_000, idleMs: 65_000 };
const CHALLENGE_PATH = "/.well-known/acme-challenge/";
const CLIENT_LEFT = 499;

export class Ingress {
  readonly connections: Connections;
  readonly certificates = new Certificates();
  readonly metrics = new IngressMetrics();
  readonly #clock: Clock;
  readonly #log: Logger;
  readonly #proxy: Proxy;
  #table = new RoutingTable([]);
  #proxies = new TrustedProxies([]);
  /** By host and path. */
  #challenges = new Map<string, string>();
  #httpsPort = 443;

  constructor({ clock, log }: { clock: Clock; log: Logger }, timeouts = CLIENT_TIMEOUTS) {
    this.#clock = clock;
    this.#log = log;
    this.#proxy = new Proxy(clock);
    this.connections = new Connections(this.#onRequest, this.certificates, timeouts);
  }

  configure(config: IngressConfig | undefined): void {
    const { sites = [], backends = [], certificates = [], challenges = [] } = config ?? {};
    const routes = sites.flatMap(({ rules, fallback }) => [rules, fallback ?? []].flat());
    this.#table = new RoutingTable(sites);
    this.#proxies = new TrustedProxies(config?.trustedProxies ?? []);
    this.#httpsPort = config?.https?.port ?? 443;
    this.#challenges = new Map(
      challenges.map(({ host, token, response }) => [host + CHALLENGE_PATH + token, response]),
    );
    this.#proxy.configure(backends);
    this.metrics.configure(new Set(routes.map(({ ingress }) => ingress)));
    this.certificates.configure(certificates);
    this.connections.onCertificatesChanged();
  }

  readonly #onRequest = (exchange: Exchange): void => {
    this.#serve(exchange).catch((error: unknown) => {
      this.#log.warn({ error: messageOf(error) }, "could not serve a request");
      exchange.abort();
    });
  };

  async #serve(exchange: Exchange): Promise<void> {
    const { authority, target, method } = exchange;
    if (authority === undefined) return answer(exchange, 400, "the request needs one valid Host\n");
    if (method === "OPTIONS" && target === "*") return answer(exchange, 200, "");
    const host = hostNameOf(authority);
    const path = target.split("?", 1)[0] ?? "";
    if (!isRoutablePath(path)) {
      return answer(exchange, 400, "the path must be absolute, and without ..\n");
    }
    const proof = this.#challenges.size > 0 ? this.#challenges.get(host + path) : undefined;
    if (proof !== undefined) return answer(exchange, 200, proof);
    const route = this.#table.route(host, path);
    if (route === undefined) return answer(exchange, 404, "no Ingress has this host and path\n");

    const began = this.#clock.now();
    const origin = this.#proxies.originOf(exchange);
    if (origin.scheme === "http" && this.#redirects(route, host)) {
      const port = origin.viaProxy || this.#httpsPort === 443 ? "" : `:${this.#httpsPort}`;
      answer(exchange, 308, "", ["Location", `https://${host}${port}${target}`]);
    } else {
      const headers = headersForTask(exchange, origin);
      await this.#proxy.forward(exchange, headers, route, () => this.#table.route(host, path));
    }
    const seconds = (this.#clock.now() - began) / 1000;
    this.metrics.record(route.ingress, exchange.status ?? CLIENT_LEFT, seconds);
  }

  #redirects({ redirect }: Route, host: string): boolean {
    return redirect === "withCertificate"
      ? this.certificates.find(host) !== undefined
      : redirect === "always";
  }
}
