// The agent's side of the edge: it turns Services, Ingresses and certificates into the edge's config,
// and keeps an edge running for as long as there is anything to serve.

import type { Informer } from "../../../api/client/informer.ts";
import { type Ingress, Ingresses, leadsToApi } from "../../../api/objects/ingress.ts";
import { type Condition, conditionStatus } from "../../../api/objects/meta.ts";
import type { ReservedPort } from "../../../api/objects/node.ts";
import { hasOwnAddress } from "../../../api/objects/policy-rules.ts";
import { runtimeOf } from "../../../api/objects/task/accessors.ts";
import type { RouteVersions } from "../../../api/wire/node-calls.ts";
import { messageOf } from "../../../system/errors.ts";
import { sameJson } from "../../../system/json.ts";
import { runAll } from "../../../system/lifetime.ts";
import type { Address } from "../../../system/listen.ts";
import { coalesced } from "../../../system/wakeup.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { Reconciler, type Result } from "../../loop/reconciler.ts";
import { EdgeClient, stopEdge } from "../edge/client.ts";
import { EDGE_FORMAT, type EdgeConfig, type EdgeStatus } from "../edge/protocol.ts";
import type { Backend, IngressConfig } from "../ingress/config.ts";
import type { EndpointCache, Target } from "../network/endpoint-cache.ts";
import type { NodeNetwork } from "../network/node-network.ts";
import type { NodeZone } from "../network/node-zone.ts";
import type { DialTarget } from "../network/port-proxies.ts";
import { throughTunnel } from "../network/rules.ts";
import type { PolicyEnforcer } from "../policy/enforcer.ts";
import type { AssignmentStore } from "../state/assignment-store.ts";
import { apiBackend, backendFor } from "./backends.ts";
import { CertificateWatch, type Served } from "./certificates.ts";
import { Relays } from "./relays.ts";
import { sitesOf } from "./sites.ts";

const EDGE = "edge";
const RETRY_MS = 2000;
const STOPPED: EdgeStatus = { problems: [], dnsPort: undefined };

export interface IngressSettings {
  http: Address;
  https: Address;
  trustedProxies: string[];
}

export interface EdgeControllerOptions extends IngressSettings {
  node: { name: string; address: string };
  /** The agent's. */
  folder: string;
  /** For a throwaway cluster. Any other's edge goes on when the agent stops. */
  endsWithAgent: boolean;
  api: { server(): string; ca: string };
  assignments: AssignmentStore;
  endpoints: EndpointCache;
  zone: NodeZone;
  network: Pick<NodeNetwork, "knownBridge" | "tunnels" | "sync">;
  policies: Pick<PolicyEnforcer, "ingressFilter">;
  dial: DialTarget;
  /** Its conditions, its ports or the port of its DNS have changed. */
  onChange(): void;
}

export class EdgeController {
  conditions: Condition[] = [];
  readonly #context: Context;
  readonly #options: EdgeControllerOptions;
  readonly #reconciler: Reconciler;
  readonly #ingresses: Informer<Ingress>;
  readonly #certificates: CertificateWatch;
  readonly #relays: Relays;
  readonly #client: EdgeClient;
  #status = STOPPED;
  /** What the edge is known to have: `null` if none runs, and undefined if that is not known. */
  #applied: EdgeConfig | null | undefined;
  #open = { http: false, https: false };
  #signal: AbortSignal | undefined;

  constructor(context: Context, options: EdgeControllerOptions) {
    const { endpoints, assignments } = options;
    this.#context = context;
    this.#options = options;
    this.#ingresses = informerOf(context, Ingresses);
    this.#certificates = new CertificateWatch(context, this.refresh);
    this.#relays = new Relays(options.dial);
    this.#client = new EdgeClient({ ...options, log: context.log, onLost: () => this.#onLost() });
    this.#reconciler = new Reconciler({ ...context, reconcile: this.sync }).watch(
      this.#ingresses,
      () => EDGE,
    );
    // The network's loop runs these two.
    endpoints.services.onChange(this.refresh);
    endpoints.endpoints.onChange(this.refresh);
    assignments.onChange((after, before) => {
      if (this.#applied !== null && after?.attempt.state !== before?.attempt.state) this.refresh();
    });
  }

  get dnsPort(): number | undefined {
    return this.#status.dnsPort;
  }

  get ports(): ReservedPort[] {
    const reserve = (scheme: "http" | "https", use: ReservedPort["use"]): ReservedPort => ({
      port: this.#options[scheme].port,
      protocol: "TCP",
      use,
      idle: !this.#open[scheme] || undefined,
    });
    return [reserve("http", "IngressHTTP"), reserve("https", "IngressHTTPS")];
  }

  async run(signal: AbortSignal): Promise<void> {
    const { endpoints, endsWithAgent, folder } = this.#options;
    const listed = async (stop: AbortSignal): Promise<void> => {
      await endpoints.services.until(() => true, stop);
      await endpoints.endpoints.until(() => true, stop);
      this.#signal = stop;
      this.refresh();
    };
    try {
      await runAll(signal, [(stop) => this.#reconciler.run(stop), listed]);
    } finally {
      this.#certificates.close();
      this.#client.close();
      await this.#relays.converge([]);
      if (endsWithAgent) await stopEdge(folder);
    }
  }

  readonly refresh = (): void => this.#reconciler.enqueue(EDGE);

  /** Resolves once the edge serves by objects that are at least as new as these. */
  async catchUp(versions: RouteVersions, signal: AbortSignal): Promise<void> {
    const { services, endpoints } = this.#options.endpoints;
    await services.reached(versions.services, signal);
    await endpoints.reached(versions.endpoints, signal);
    await this.#ingresses.reached(versions.ingresses, signal);
    await this.#certificates.catchUp(versions.certificates, signal);
    await this.sync();
  }

  metrics(): Promise<string> {
    return this.#client.metrics();
  }

  /** Brings the edge up to date. What goes wrong is reported in the conditions, and never thrown. */
  readonly sync = coalesced(async (): Promise<Result> => {
    const signal = this.#signal;
    // An edge that is running knows more than an agent that has not heard from the cluster.
    if (signal === undefined || signal.aborted || !this.#ingresses.synced) return undefined;
    const ingresses = this.#ingresses.list();
    const served = this.#certificates.servedFor(ingresses);
    const before = [this.#status.dnsPort, this.#open, this.conditions];
    try {
      await this.#apply(await this.#ingressConfig(ingresses, served), signal);
    } catch (error) {
      this.#applied = undefined;
      this.#status = { ...this.#status, problems: [messageOf(error)] };
    }
    if (signal.aborted) return undefined;
    this.#report(ingresses.length > 0, served);
    if (!sameJson(before, [this.#status.dnsPort, this.#open, this.conditions])) {
      this.#options.onChange();
    }
    if (this.#status.problems.length > 0 || ingresses.some(leadsToApi)) {
      // The agent may have moved to another server.
      return { againInMs: RETRY_MS };
    }
    const againInMs = served.nextExpiry - this.#context.clock.date();
    return againInMs === Infinity ? undefined : { againInMs };
  });

  async #apply(ingress: IngressConfig | undefined, signal: AbortSignal): Promise<void> {
    const { network, endpoints, zone } = this.#options;
    const bridge = network.knownBridge;
    const host = bridge?.nodeSubnet && bridge.gateway;
    // Until Docker has said what the network is, an edge that serves DNS goes on with it.
    const mayHaveDns = bridge === undefined ? this.#applied !== null : host !== undefined;
    const needsDns =
      mayHaveDns &&
      endpoints.services.list().length > 0 &&
      (host !== undefined || (await this.#client.isRunning(signal)));
    this.#open = { http: ingress !== undefined, https: ingress?.https !== undefined };
    if (ingress === undefined && !needsDns) return this.#stop();

    const dns = mayHaveDns ? { host, zone: zone.data() } : undefined;
    const config = { format: EDGE_FORMAT, ingress, dns };
    if (sameJson(config, this.#applied) && this.#status.problems.length === 0) return;
    this.#status = await this.#client.configure(config, signal);
    this.#applied = config;
    const servesNothing = ingress === undefined && host === undefined && this.dnsPort === undefined;
    if (servesNothing) await this.#stop();
  }

  async #stop(): Promise<void> {
    if (this.#applied === null) return;
    const hadDns = this.dnsPort !== undefined;
    this.#status = STOPPED;
    // The agent's own DNS has to take over first.
    if (hadDns) await this.#options.network.sync();
    this.#client.close();
    await stopEdge(this.#options.folder);
    this.#applied = null;
  }

  async #ingressConfig(ingresses: Ingress[], served: Served): Promise<IngressConfig | undefined> {
    const { http, https, trustedProxies, endpoints, api, policies, node } = this.#options;
    const relayed: Target[] = [];
    const access = {
      allows: policies.ingressFilter(node.address),
      addressOf: (target: Target) => this.#addressOf(target, relayed),
    };
    const backends = new Map<string, Backend>();
    const sites = sitesOf(ingresses, (ingress, wanted) => {
      const backend = leadsToApi(ingress)
        ? apiBackend(api.server(), api.ca)
        : backendFor(ingress.metadata.namespace, wanted, endpoints, access);
      backends.set(backend.id, backend);
      return backend.id;
    });
    if (await this.#relays.converge(relayed)) return this.#ingressConfig(ingresses, served);
    if (ingresses.length === 0) return undefined;
    const { certificates, challenges } = served;
    return {
      http,
      https: certificates.length > 0 ? https : undefined,
      trustedProxies,
      sites,
      backends: Array.from(backends.values()),
      certificates,
      challenges,
    };
  }

  /** Of its own tasks a node knows sooner and better than the Endpoints do. */
  #addressOf(target: Target, relayed: Target[]): Address | undefined {
    const { node, assignments, network } = this.#options;
    const { ip, port, nodeName, targetRef } = target;
    const own = nodeName === node.name ? assignments.ofTask(targetRef?.["uid"] ?? "") : undefined;
    if (own === undefined) return { host: throughTunnel(ip, network.tunnels.plan), port };
    const { attempt, task } = own;
    if (attempt.state !== "running") return undefined;
    if (runtimeOf(task.spec) === "docker" && network.knownBridge?.reachable === false) {
      relayed.push(target);
      return this.#relays.addressOf(target);
    }
    return { host: hasOwnAddress(task.spec) ? (attempt.placed.address ?? ip) : "localhost", port };
  }

  #report(hasIngresses: boolean, { problems: certificates }: Served): void {
    const problems = [...certificates.map(({ message }) => message), ...this.#status.problems];
    const message = problems.length > 0 ? problems.join("; ") : undefined;
    const details = certificates.length > 0 ? { certificates } : undefined;
    if (message !== undefined && message !== this.conditions[0]?.message) {
      this.#context.log.warn({ problem: message }, "cannot serve every Ingress");
    }
    const status = conditionStatus(message === undefined);
    const hasNews = hasIngresses || message !== undefined;
    this.conditions = hasNews ? [{ type: "IngressReady", status, message, details }] : [];
  }

  #onLost(): void {
    this.#applied = undefined;
    this.#status = STOPPED;
    this.#options.onChange();
    this.refresh();
  }
}
