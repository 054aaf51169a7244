// The HTTP and HTTPS proxy that serves Ingresses on every node.

import { createServer as createHttpServer, type Server } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { createSecureContext, type SecureContext } from "node:tls";
import type { Informer } from "../../../api/client/informer.ts";
import { type Ingress, Ingresses } from "../../../api/objects/ingress.ts";
import { type Condition, refOf, conditionStatus } from "../../../api/objects/meta.ts";
import type { ReservedPort } from "../../../api/objects/node.ts";
import { type Secret, Secrets, secretValue } from "../../../api/objects/secret.ts";
import type { RouteVersions } from "../../../api/wire/node-calls.ts";
import { nameSelector } from "../../../api/wire/selectors.ts";
import { messageOf } from "../../../system/errors.ts";
import { sameJson } from "../../../system/json.ts";
import { abortable } from "../../../system/lifetime.ts";
import { type Address, listen } from "../../../system/listen.ts";
import { coalesced } from "../../../system/wakeup.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { type Result, Reconciler } from "../../loop/reconciler.ts";
import type { EndpointCache } from "../network/endpoint-cache.ts";
import type { DialTarget } from "../network/port-proxies.ts";
import { Proxy } from "./proxy.ts";
import { RoutingTable } from "./routing.ts";
import { headWithoutUpgrade, mayUpgrade } from "./upgrades.ts";

const INGRESS = "ingress";

export interface IngressOptions {
  http: Address;
  https: Address;
  endpoints: EndpointCache;
  dial: DialTarget;
  onChange(): void;
}

/** Serves the cluster's Ingresses on this node. Its ports are open only while there are any. */
export class IngressServer {
  conditions: Condition[] = [];
  readonly #context: Context;
  readonly #options: IngressOptions;
  readonly #reconciler: Reconciler;
  readonly #ingresses: Informer<Ingress>;
  readonly #proxy: Proxy;
  readonly #servers = new Map<"http" | "https", Server>();
  /** A node may read only these Secrets, so each has a watch of its own. */
  readonly #secrets = new Map<string, { informer: Informer<Secret>; stop: AbortController }>();
  #contexts = new Map<string, SecureContext>();
  #table = new RoutingTable([]);
  #wanted = { http: false, https: false };

  constructor(context: Context, options: IngressOptions) {
    const ingresses = informerOf(context, Ingresses);
    this.#ingresses = ingresses;
    this.#context = context;
    this.#options = options;
    this.#proxy = new Proxy(() => this.#table, options.endpoints, options.dial, context.clock);
    this.#reconciler = new Reconciler({ ...context, reconcile: this.#reconcile }).watch(
      ingresses,
      () => INGRESS,
    );
  }

  get ports(): ReservedPort[] {
    const reserve = (scheme: "http" | "https", use: ReservedPort["use"]): ReservedPort => ({
      port: this.#options[scheme].port,
      protocol: "TCP",
      use,
      idle: !this.#wanted[scheme] || undefined,
    });
    return [reserve("http", "IngressHTTP"), reserve("https", "IngressHTTPS")];
  }

  async run(signal: AbortSignal): Promise<void> {
    try {
      await this.#reconciler.run(signal);
    } finally {
      for (const { stop } of this.#secrets.values()) stop.abort();
      for (const server of this.#servers.values()) server.close().closeAllConnections();
    }
  }

  /** Resolves once this node serves Ingresses that are at least as new as these. */
  async catchUp({ ingresses }: RouteVersions, signal: AbortSignal): Promise<void> {
    await this.#ingresses.reached(ingresses, signal);
    await this.#reconcile();
  }

  readonly #reconcile = coalesced(() => {
    const ingresses = this.#ingresses.list();
    this.#table = new RoutingTable(ingresses);
    return this.#converge(ingresses.length > 0);
  });

  async #converge(any: boolean): Promise<Result> {
    const certificates = this.#loadCertificates(this.#table.secrets);
    const problems = certificates.map(({ message }) => message);
    this.#wanted = { http: any, https: this.#secrets.size > 0 };
    for (const scheme of ["http", "https"] as const) {
      if (!this.#wanted[scheme]) {
        this.#servers.get(scheme)?.close();
        this.#servers.delete(scheme);
      } else if (!this.#servers.has(scheme)) {
        await this.#open(scheme).catch((error: unknown) => problems.push(messageOf(error)));
      }
    }
    const message = problems.length > 0 ? problems.join("; ") : undefined;
    const details = certificates.length > 0 ? { certificates } : undefined;
    const conditions = any
      ? [{ type: "IngressReady", status: conditionStatus(message === undefined), message, details }]
      : [];
    if (!sameJson(conditions, this.conditions)) {
      if (message !== undefined) {
        this.#context.log.warn({ problem: message }, "cannot serve every Ingress");
      }
      this.conditions = conditions;
      this.#options.onChange();
    }
    return message === undefined ? undefined : { againInMs: 2000 };
  }

  async #open(scheme: "http" | "https"): Promise<void> {
    const options = {
      requestTimeout: 0,
      headersTimeout: 30_000,
      keepAliveTimeout: 65_000,
      keepAlive: true,
    };
    const pick = (
      host: string,
      done: (error: Error | null, context?: SecureContext) => void,
    ): void => {
      const context = this.#contexts.get(this.#table.certificateFor(host.toLowerCase()) ?? "");
      done(context === undefined ? new Error("no certificate for this name") : null, context);
    };
    const server: Server =
      scheme === "http"
        ? createHttpServer(options)
        : createHttpsServer({ ...options, SNICallback: pick });
    server.on("request", (request, response) => void this.#proxy.request(request, response));
    server.on("upgrade", (request, socket, head) => {
      if (mayUpgrade(request)) return void this.#proxy.upgrade(request, socket, head);
      socket.unshift(Buffer.concat([headWithoutUpgrade(request), head]));
      server.emit(scheme === "http" ? "connection" : "secureConnection", socket);
    });
    await listen(server, this.#options[scheme], `--ingress-${scheme}`);
    this.#servers.set(scheme, server);
  }

  /** Returns what is wrong with any of them. A certificate that goes bad stays as it last was. */
  #loadCertificates(keys: ReadonlySet<string>): { secret: string; message: string }[] {
    for (const [key, { stop }] of this.#secrets) {
      if (!keys.has(key) && this.#secrets.delete(key)) stop.abort();
    }
    const problems: { secret: string; message: string }[] = [];
    const contexts = new Map(Array.from(this.#contexts).filter(([key]) => keys.has(key)));
    for (const key of keys) {
      const informer = this.#secrets.get(key)?.informer ?? this.#watch(key);
      const [cert, privateKey] = ["tls.crt", "tls.key"].map((name) =>
        secretValue(informer.get(key), name),
      );
      try {
        if (cert === undefined || privateKey === undefined) {
          throw new Error("it does not exist, or lacks tls.crt or tls.key");
        }
        contexts.set(key, createSecureContext({ cert, key: privateKey }));
      } catch (error) {
        const message = `secret ${key} cannot be used: ${messageOf(error)}`;
        if (informer.synced) problems.push({ secret: key, message });
      }
    }
    this.#contexts = contexts;
    return problems;
  }

  #watch(key: string): Informer<Secret> {
    const { namespace, name } = refOf(key);
    const informer = informerOf(this.#context, Secrets, {
      namespace,
      fieldSelector: nameSelector(name),
    });
    const stop = abortable();
    const wake = (): void => this.#reconciler.enqueue(INGRESS);
    informer.onChange(wake);
    Promise.all([
      informer.run(stop.signal),
      informer.until(() => true, stop.signal).then(wake),
    ]).catch((error: unknown) => {
      if (!stop.signal.aborted) {
        this.#context.log.error(
          { secret: key, error: messageOf(error) },
          "stopped watching a certificate",
        );
      }
    });
    this.#secrets.set(key, { informer, stop });
    return informer;
  }
}
