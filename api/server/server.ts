// The API server. A request is authenticated, authorized and dispatched; a write is then validated,
// admitted and stored by compare-and-swap.

import { randomUUID } from "node:crypto";
import { join } from "node:path";
import type { Duplex } from "node:stream";
import type { Clock } from "../../system/clock.ts";
import { type Runnable, runAll } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";
import type { Definition } from "../objects/definition.ts";
import type { DraftMetadata } from "../objects/meta.ts";
import { Namespaces } from "../objects/namespace.ts";
import { ClusterRoles } from "../objects/rbac.ts";
import { DEFAULT_NAMESPACE, Label, SYSTEM_NAMESPACE } from "../objects/well-known.ts";
import type { Store } from "../store/store.ts";
import type { Transport } from "../wire/messages.ts";
import { ignoreErrors } from "../wire/status.ts";
import { AnonymousBodies } from "./access/anonymous-bodies.ts";
import { AuditLog } from "./access/audit.ts";
import { BUILT_IN_ROLES } from "./access/built-in-roles.ts";
import { Sessions } from "./access/sessions.ts";
import { identify, issueToken, peerCredential } from "./access/tokens.ts";
import { nodeUser, SYSTEM_USER } from "./access/user.ts";
import type { Core } from "./core.ts";
import { Dispatcher } from "./dispatch.ts";
import { type HttpsOptions, serveHttps } from "./https/serve.ts";
import { localTransport } from "./local-transport.ts";
import { Metrics } from "./metrics.ts";
import { NodeHub } from "./nodes/hub.ts";
import { PEER_PATH, Peers } from "./nodes/peers.ts";
import type { Server } from "./request.ts";
import { Catalog } from "./resources/catalog.ts";
import { Registry } from "./resources/registry.ts";
import { derive } from "./storage/cluster-key.ts";
import { openCluster, type Ranges } from "./storage/cluster-record.ts";
import { Codec } from "./storage/codec.ts";
import { FileBlobs } from "./storage/file-blobs.ts";
import { DEFAULT_LOG_HISTORY_BYTES, LogHistory } from "./storage/log-history.ts";
import { type BlobLocation, openBlobs } from "./storage/open-blobs.ts";
import { guardAgainstLostWrites } from "./storage/lost-writes.ts";
import { StoreMark } from "./storage/store-mark.ts";
import { runMaintenance } from "./storage/maintenance.ts";
import { Results } from "./storage/results.ts";
import { WatchCache } from "./storage/watch-cache.ts";
import { Watchers } from "./storage/watchers.ts";
import { UsageRecorder } from "./usage/recorder.ts";

export interface ApiServerOptions {
  store: Store;
  dataDir: string;
  clock: Clock;
  log: Logger;
  /** By default a folder in `dataDir`. */
  blobs?: BlobLocation;
  logHistoryBytes?: number;
  /** For a throwaway cluster: where its steps' results outlast it. */
  resultsDir?: string;
  ranges?: Partial<Ranges>;
  /** A cluster that will never listen, and so needs no certificate authority or audit log. */
  private?: boolean;
  heartbeatMs?: number;
  compactEveryMs?: number;
  credentialLifetimeMs?: number;
  /** Opens a raw connection to another server of this cluster. */
  dial?(to: { url: string; path: string; ca: string; token: string }): Promise<Duplex>;
  newUid?(): string;
}

export const YEAR_MS = 365 * 86_400_000;

/** The API server. Open it, keep `run` going, call `seed`, and then use it. */
export class ApiServer {
  readonly #options: ApiServerOptions;
  readonly #server: Server;
  readonly #peers: Peers;
  readonly #audit: AuditLog | undefined;
  readonly #dispatcher: Dispatcher;
  #port: number | undefined;

  static async open(options: ApiServerOptions): Promise<ApiServer> {
    const { store, dataDir, clock, log } = options;
    const mark = options.private ? undefined : new StoreMark(dataDir);
    const { key, record } = await openCluster(store, {
      dataDir,
      mark,
      ranges: options.ranges ?? {},
      makeAuthority: async () =>
        options.private
          ? undefined
          : (await import("./https/issue.ts")).makeAuthority(clock.date()),
    });
    const codec = new Codec(derive(key, "secrets"));
    const cache = new WatchCache({ store, codec, clock, log });
    await cache.load();
    const blobs = await openBlobs(
      options.blobs ?? { folder: join(dataDir, "blobs") },
      record.keyFingerprint,
      { clock, report: (message) => log.warn({}, message) },
    );
    const newUid = (): string => options.newUid?.() ?? randomUUID();
    return new ApiServer(options, {
      store,
      codec,
      cache,
      watchers: new Watchers(cache),
      blobs,
      results: new Results(
        blobs,
        clock,
        options.resultsDir ? new FileBlobs(options.resultsDir) : undefined,
      ),
      logHistory: new LogHistory(
        { blobs, cache, clock },
        options.logHistoryBytes ?? DEFAULT_LOG_HISTORY_BYTES,
      ),
      key,
      record,
      mark,
      clock,
      log,
      newUid,
    });
  }

  private constructor(options: ApiServerOptions, parts: Omit<Core, "apiPorts">) {
    const apiPorts = (): number[] => [
      ...(this.#port === undefined ? [] : [this.#port]),
      ...this.#peers.urls().map((url) => Number(URL.parse(url)?.port || 443)),
    ];
    const core = { ...parts, apiPorts };
    this.#options = options;
    this.#peers = new Peers(core, async (url) => {
      if (options.dial === undefined) throw new Error("this server does not talk to others");
      return options.dial({ url, path: PEER_PATH, ca: this.ca, token: peerCredential(core) });
    });
    const hub = new NodeHub(core, this.#peers, options.heartbeatMs ?? 2000);
    this.#server = {
      ...core,
      catalog: new Catalog(core.cache),
      registry: new Registry(core),
      hub,
      usage: new UsageRecorder(core, hub),
      metrics: new Metrics(core),
      anonymousBodies: new AnonymousBodies(core.clock),
      credentialLifetimeMs: options.credentialLifetimeMs ?? YEAR_MS,
    };
    this.#audit = options.private
      ? undefined
      : new AuditLog(join(options.dataDir, "audit.log"), core.clock, core.log);
    guardAgainstLostWrites(core);
    this.#dispatcher = new Dispatcher(this.#server, this.#audit);
  }

  get ca(): string {
    return this.#server.key.authority?.cert ?? "";
  }

  /** Follows the store and does the chores. */
  readonly run: Runnable = (signal) =>
    runAll(signal, [
      (stop) => this.#server.cache.run(stop),
      (stop) => runMaintenance(this.#server, this.#options.compactEveryMs ?? 5 * 60_000, stop),
      async (stop) =>
        this.#options.private ? undefined : this.#server.usage.run(this.#options.dataDir, stop),
    ]).finally(() => {
      this.#audit?.close();
      this.#server.mark?.close();
    });

  /** Makes the objects that every cluster has. */
  async seed(): Promise<void> {
    const { cache, registry } = this.#server;
    const writer = { user: SYSTEM_USER };
    const ensure = async (
      definition: Definition,
      object: { metadata: DraftMetadata & { name: string } },
    ): Promise<void> => {
      if (cache.get(definition, object.metadata) === undefined) {
        await ignoreErrors(["AlreadyExists"], registry.create(definition, object, writer));
      }
    };
    await Promise.all([
      ensure(Namespaces, {
        metadata: { name: DEFAULT_NAMESPACE, labels: { [Label.hostAccess]: "true" } },
      }),
      ensure(Namespaces, { metadata: { name: SYSTEM_NAMESPACE } }),
      ...Object.entries(this.#options.private ? {} : BUILT_IN_ROLES).map(async ([name, rules]) => {
        await ensure(ClusterRoles, { metadata: { name } });
        await registry.update(ClusterRoles, { name }, writer, (role) => ({ ...role, rules }));
      }),
    ]);
  }

  /** `known` if it still works, otherwise a new administrator's credential. */
  async adminCredential(known: string | undefined): Promise<string> {
    if (known !== undefined && identify(this.#server, known)?.name === "admin") return known;
    return (await issueToken(this.#server, this.#server.registry, { type: "Admin" })).token;
  }

  async listen(options: Omit<HttpsOptions, "dataDir">): Promise<{ port: number; run: Runnable }> {
    const https = await serveHttps(this.#server, this.#dispatcher, {
      ...options,
      dataDir: this.#options.dataDir,
    });
    this.#port = https.port;
    return https;
  }

  /** Tells the other servers on this store that this one is at `url`. */
  announce(url: string): Runnable {
    return (signal) => this.#peers.run(url, this.#server.registry, signal);
  }

  peerUrls(): string[] {
    return this.#peers.urls();
  }

  get sessions(): Sessions {
    return new Sessions(this.#server);
  }

  /** With the rights that a session of the dashboard has at each call. */
  sessionTransport(secret: string): Transport {
    return localTransport(this.#dispatcher, secret);
  }

  /** For the loops in this process or, with `node`, for its agent. */
  transport(node?: string): Transport {
    return localTransport(this.#dispatcher, node === undefined ? SYSTEM_USER : nodeUser(node));
  }
}
