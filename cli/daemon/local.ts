import { mkdtemp } from "node:fs/promises";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import { Client } from "../../api/client/client.ts";
import { isNodeReady, Nodes } from "../../api/objects/node.ts";
import { ApiServer, YEAR_MS } from "../../api/server/server.ts";
import { SqliteStore } from "../../api/store/sqlite-store.ts";
import { dockerForCleanup, removeClusterImages } from "../../controllers/node/agent/teardown.ts";
import { Engine } from "../../controllers/node/runtime/docker/engine.ts";
import { Caches } from "../../controllers/node/agent/caches.ts";
import { erase } from "../../controllers/node/agent/erase.ts";
import { Folders } from "../../controllers/node/runtime/folders.ts";
import { removeBridge } from "../../controllers/node/network/bridge.ts";
import { AgentState } from "../../controllers/node/state/agent-state.ts";
import { clusterLoops } from "../../controllers/cluster/loops.ts";
import { RuntimeDown } from "../../controllers/node/runtime/actions.ts";
import { LOOP_NAMES } from "../../controllers/cluster/loop-names.ts";
import { defaultNodeName } from "../../controllers/node/node.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { messageOf } from "../../system/errors.ts";
import { getPath } from "../../system/json.ts";
import { sha256 } from "../../system/digest.ts";
import { abortable, type Runnable, withBackground } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";
import { removeTree } from "../../system/trees.ts";
import { warn } from "../output/terminal.ts";
import { clientOver } from "../session.ts";
import { awaitObject } from "../watching.ts";
import { runOwnNode } from "./node.ts";

/** What the work at hand needs of a throwaway cluster, so that nothing else is set up. */
export interface LocalNeeds {
  docker: boolean;
  serviceNames: boolean;
  api: boolean;
  caches: boolean;
}

const say = (fields: object, message: string): void =>
  warn(
    [message, getPath(fields, ["error"]) ?? getPath(fields, ["problem"])]
      .filter(Boolean)
      .map(String)
      .join(": "),
  );
const log: Logger = { debug: () => {}, info: () => {}, warn: say, error: say, child: () => log };

/** Runs `work` against a cluster that lives in this process, and leaves nothing of it behind but its steps' caches and results. */
export async function withLocalCluster<T>(
  needs: LocalNeeds,
  work: (client: Client, signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const dataDir = await mkdtemp(join(tmpdir(), "orchctl-"));
  const { signal } = abortable();
  const lasting = join(process.env["XDG_CACHE_HOME"] || join(homedir(), ".cache"), "orchctl");
  const caches = join(lasting, "caches");
  const store = new SqliteStore(join(dataDir, "store.db"));
  const state = new AgentState(dataDir);
  try {
    const server = await ApiServer.open({
      store,
      dataDir,
      clock,
      log,
      private: !needs.api,
      resultsDir: join(lasting, "results", sha256(process.cwd()).slice(0, 16)),
    });
    return await withBackground([server.run], signal, async (started) => {
      await server.seed();
      const https = needs.api
        ? await server.listen({
            address: { host: "127.0.0.1", port: 0 },
            names: [],
            certificateLifetimeMs: YEAR_MS,
          })
        : undefined;
      const name = defaultNodeName();
      const anywhere = (port: number): { host: string; port: number } => ({ host: "::", port });
      const node: Runnable = (stop) =>
        runOwnNode(
          server,
          { clock, log },
          {
            state,
            name,
            address: "127.0.0.1",
            labels: {},
            capacity: {},
            imageTtlMs: Infinity,
            runtimes: needs.docker ? ["docker", "process"] : ["process"],
            network: needs.docker && needs.serviceNames ? "names" : "none",
            ingress: { http: anywhere(80), https: anywhere(443), trustedProxies: [] },
            api: { server: () => `https://127.0.0.1:${https?.port}`, ca: server.ca },
            caller: { cwd: process.cwd(), env: process.env, caches },
          },
          stop,
        );
      const loops = clusterLoops(
        { client: new Client(server.transport()), clock, log },
        {
          names: LOOP_NAMES,
          identity: "local",
          leaseSeconds: (): number => 3600,
          nodeGraceMs: YEAR_MS,
        },
      );
      const client = clientOver(server.transport());

      // The loops stop first, so that nothing is started again while the node stops its tasks.
      return withBackground([node, ...(https ? [https.run] : [])], started, (withNode) =>
        withBackground([loops], withNode, async (stop) => {
          await awaitObject(
            client,
            Nodes,
            { name },
            (each) => (each && isNodeReady(each)) || undefined,
            stop,
          );
          return work(client, stop);
        }),
      );
    });
  } finally {
    const unlessDown = (error: unknown): unknown =>
      error instanceof RuntimeDown ? undefined : Promise.reject(error);
    if (needs.docker && needs.serviceNames) {
      await removeBridge(new Engine(clock), state.id).catch(unlessDown);
    }
    await removeClusterImages(new Engine(clock), state).catch(unlessDown);
    const docker = needs.docker
      ? dockerForCleanup(new Engine(clock), state, { clock, log })
      : undefined;
    const { tasks, volumes } = new Folders(state.folder);
    // What stays is reported below.
    for (const folder of [tasks, volumes]) await erase(folder, docker).catch(() => undefined);
    if (needs.caches) {
      await new Caches(caches, clock)
        .trim((folder) => erase(folder, docker), signal)
        .catch((error: unknown) => warn(`could not trim ${caches}: ${messageOf(error)}`));
    }
    state.close();
    store.close();
    await removeTree(dataDir).catch((error: unknown) =>
      warn(`could not remove ${dataDir}: ${messageOf(error)}`),
    );
  }
}
