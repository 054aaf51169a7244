// Wires a server, an agent or a throwaway cluster from typed options.

import { existsSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { Client } from "../../api/client/client.ts";
import { HttpsTransport } from "../../api/client/https-transport.ts";
import {
  type Access,
  ADMIN_KUBECONFIG,
  formatKubeconfig,
  readKubeconfig,
} from "../../api/client/kubeconfig.ts";
import { Label, SERVER_NAME } from "../../api/objects/well-known.ts";
import { ApiServer } from "../../api/server/server.ts";
import { DEFAULT_RANGES } from "../../api/server/storage/cluster-record.ts";
import { openStore } from "../../api/store/open.ts";
import { type Store, UnavailableError } from "../../api/store/store.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { clusterLoops, failoverSeconds } from "../../controllers/cluster/loops.ts";
import { AgentState } from "../../controllers/node/state/agent-state.ts";
import { sleep, systemClock as clock } from "../../system/clock.ts";
import { randomHex, sha256 } from "../../system/digest.ts";
import { InputError, messageOf } from "../../system/errors.ts";
import { readText, writeDurably } from "../../system/files.ts";
import { overlap } from "../../system/ipv4.ts";
import { aborted, type Runnable, withBackground, runAll } from "../../system/lifetime.ts";
import { formatHostPort } from "../../system/listen.ts";
import type { Logger } from "../../system/log.ts";
import { removeAbandonedFiles } from "../../system/partial-files.ts";
import { ownNodeAddress } from "./addresses.ts";
import { applySettings } from "./cluster-settings.ts";
import { dashboardLinks, dashboardPages } from "./dashboard.ts";
import { nodeNameOf, runOwnNode } from "./node.ts";
import type { ServerOptions } from "./options.ts";
import { notifySystemd } from "./systemd-notify.ts";

/** No other server is waiting to take over, so renewals can be rare. */
const SQLITE_LEASE_SECONDS = 60;
const STORE_PATIENCE_MS = 10_000;

/** Starts the store, then the API, then the loops and the agent, and stops them in reverse. The caller holds the folder's lock. */
export async function runServer(
  options: ServerOptions,
  log: Logger,
  onReady: () => void,
  signal: AbortSignal,
): Promise<void> {
  const { dataDir, etcd } = options;
  const { clusterCidr = DEFAULT_RANGES.clusterCidr, serviceCidr = DEFAULT_RANGES.serviceCidr } =
    options.ranges;
  if (overlap(clusterCidr, serviceCidr)) {
    throw new InputError("--cluster-cidr and --service-cidr must not overlap");
  }
  await removeAbandonedFiles(dataDir);
  const state = options.runsNode ? new AgentState(dataDir) : undefined;
  const store = await openStore(dataDir, etcd);
  try {
    await awaitStore(store, log, signal);
    const server = await ApiServer.open({
      store,
      dataDir,
      clock,
      log,
      blobs: options.blobs,
      logHistoryBytes: options.logHistoryBytes,
      ranges: options.ranges,
      heartbeatMs: Math.min(2000, options.nodeGraceMs / 4),
      compactEveryMs: options.compactEveryMs,
      credentialLifetimeMs: options.credentialLifetimeMs,
      dial: ({ url, path, ca, token }) =>
        new HttpsTransport({ servers: [url], ca, token, serverName: SERVER_NAME }).upgrade({
          method: "GET",
          path,
        }),
    });
    await withBackground([server.run], signal, (stop) =>
      serve(server, { options, state, log, onReady }, stop),
    );
  } finally {
    store.close();
    state?.close();
  }
}

/** At boot, etcd may be a moment behind us. */
async function awaitStore(store: Store, log: Logger, signal: AbortSignal): Promise<void> {
  for (let tries = 0, deadline = clock.now() + STORE_PATIENCE_MS; ; tries++) {
    try {
      await store.head();
      return;
    } catch (error) {
      if (!(error instanceof UnavailableError)) throw error;
      if (clock.now() > deadline) {
        throw new Error(`${error.message}. Start etcd, or check --etcd and its TLS flags.`, {
          cause: error,
        });
      }
      if (tries === 0) log.warn({ error: error.message }, "waiting for etcd");
      await sleep(clock, 500, signal);
      signal.throwIfAborted();
    }
  }
}

async function serve(
  server: ApiServer,
  parts: {
    options: ServerOptions;
    state: AgentState | undefined;
    log: Logger;
    onReady(): void;
  },
  signal: AbortSignal,
): Promise<void> {
  const { options, state, log } = parts;
  const { dataDir } = options;
  const { host } = options.listen;
  const everywhere = host === "0.0.0.0" || host === "::";
  const advertisedHost =
    options.advertise === undefined
      ? []
      : [new URL(options.advertise).hostname.replaceAll(/[[\]]/g, "")];
  const name = state && nodeNameOf(state, options.node.name);
  // A full store must still serve reads, and what these make is there from the first start.
  await ignoreErrors(["InsufficientStorage"], server.seed());
  const https = await server.listen({
    address: options.listen,
    names: [...(everywhere ? [] : [host]), ...advertisedHost, ...options.tlsNames],
    certificateLifetimeMs: options.credentialLifetimeMs,
    pages: dashboardPages(server, log, signal),
  });
  const urlAt = (address: string): string =>
    `https://${formatHostPort({ host: address, port: https.port })}`;
  const url = urlAt(everywhere ? "127.0.0.1" : host);
  const findAddress = (): Promise<string> => ownNodeAddress(options);
  const address = options.node.address ?? (await findAddress());
  const advertised = options.advertise ?? (everywhere ? urlAt(address) : url);

  await withBackground([https.run], signal, async (stop) => {
    const path = join(dataDir, ADMIN_KUBECONFIG);
    const earlier = earlierAccess(path, log);
    const access = {
      servers: [url, ...(everywhere ? [advertised] : [])],
      ca: server.ca,
      token: await server.adminCredential(earlier?.token),
    };
    const kubeconfig = await keepKubeconfig(
      path,
      access,
      () => server.peerUrls(),
      options.etcd === undefined ? [] : (earlier?.servers ?? []),
    );
    const context = { client: new Client(server.transport()), clock, log };
    const id = await serverIdOf(dataDir);
    await ignoreErrors(["InsufficientStorage"], applySettings(context.client, options, id));
    const settings = {
      names: options.loops,
      acme: options.acme,
      linkTo: dashboardLinks(context.client, advertised),
      // The same after a restart, so that its leases are taken over at once. A copied folder differs by its URL.
      identity: `${hostname()}-${sha256(id + advertised).slice(0, 8)}`,
      leaseSeconds: options.etcd ? failoverSeconds : (): number => SQLITE_LEASE_SECONDS,
      nodeGraceMs: options.nodeGraceMs,
    };
    const node: Runnable = async (own) =>
      state && name
        ? runOwnNode(
            server,
            { clock, log: log.child({ node: name }) },
            {
              ...options.node,
              labels: { ...options.node.labels, [Label.server]: "true" },
              state,
              name,
              address,
              findAddress: options.node.address === undefined ? findAddress : undefined,
              apiPort: https.port,
              api: { server: () => url, ca: server.ca },
            },
            own,
          )
        : undefined;

    log.info(
      {
        url,
        kubeconfig: path,
        store: options.etcd?.urls.join() ?? "sqlite",
        identity: settings.identity,
      },
      "serving",
    );
    parts.onReady();
    await runAll(stop, [
      clusterLoops(context, settings),
      node,
      notifySystemd(log),
      // The API is served even if nothing else runs here.
      aborted,
      ...(options.etcd === undefined ? [] : [server.announce(advertised), kubeconfig]),
    ]);
  });
}

/** What the last start wrote, if it can still be read. Otherwise a new credential takes its place. */
function earlierAccess(path: string, log: Logger): Access | undefined {
  try {
    return existsSync(path) ? readKubeconfig(path) : undefined;
  } catch (error) {
    log.warn({ error: messageOf(error) }, "writing a new kubeconfig");
    return undefined;
  }
}

async function serverIdOf(dataDir: string): Promise<string> {
  const path = join(dataDir, "server.id");
  const id = (await readText(path)) ?? randomHex(8);
  if (!existsSync(path)) await writeDurably(path, id);
  return id;
}

/** Writes the administrator's kubeconfig. The returned service adds other servers to it as they appear. */
async function keepKubeconfig(
  path: string,
  access: Access,
  peers: () => string[],
  earlier: readonly string[],
): Promise<Runnable> {
  const known = new Set([...access.servers, ...earlier, ...peers()]);
  // Writing only a change lets the server start on a full disk.
  const write = async (): Promise<void> => {
    const text = formatKubeconfig({ ...access, servers: Array.from(known) }, "admin");
    if (text !== (await readText(path))) await writeDurably(path, text);
  };
  await write();
  return async (signal) => {
    for (; !signal.aborted; await sleep(clock, 1000, signal)) {
      const added = peers().filter((url) => !known.has(url));
      for (const url of added) known.add(url);
      if (added.length > 0) await write();
    }
  };
}
