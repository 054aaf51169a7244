import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, onTestFinished } from "vitest";
import { Client } from "../../api/client/client.ts";
import { HttpsTransport } from "../../api/client/https-transport.ts";
import { BUILT_INS } from "../../api/objects/built-ins.ts";
import { ownedBy } from "../../api/objects/meta.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { ClusterRoleBindings, RBAC_GROUP, RoleBindings } from "../../api/objects/rbac.ts";
import { Runs } from "../../api/objects/run.ts";
import { ServiceAccounts } from "../../api/objects/service-account.ts";
import { Tasks } from "../../api/objects/task.ts";
import { Label, SERVER_NAME } from "../../api/objects/well-known.ts";
import { ApiServer, YEAR_MS } from "../../api/server/server.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { JOIN_PATH, parseJoinToken } from "../../api/wire/node-calls.ts";
import { ApiError } from "../../api/wire/status.ts";
import { MemoryStore } from "../../hack/sim/memory-store.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { randomHex } from "../../system/digest.ts";
import { abortable } from "../../system/lifetime.ts";
import { testLog as log } from "./log.ts";

export * from "../../hack/lab/manifests.ts";

/** A client with a credential of its own. */
class Caller extends Client {
  get token() {
    return this.transport.access.token;
  }

  /** Creates an object of a built-in kind, by default in the namespace `default`. */
  add(manifest, namespace = manifest.metadata.namespace ?? "default") {
    const kind = BUILT_INS.find((each) => each.kind === manifest.kind);
    const metadata = { ...manifest.metadata, namespace: kind.namespaced ? namespace : undefined };
    return this.create(kind, { ...manifest, metadata });
  }

  post(path, body = {}) {
    return this.request({ method: "POST", path, body });
  }
}

/**
 * A real API server in this process, over the memory store. No loop or agent runs unless a test
 * starts it. Its clients use a port on loopback, because that is where credentials are checked.
 */
class TestServer {
  admin: Caller;
  /** The administrator's, as `api` of `http.ts` takes it. */
  access;
  #server: ApiServer;
  #dataDir: string;
  readonly #stop = abortable();
  readonly #running: Promise<void>[] = [];
  readonly #transports = [];

  async open() {
    const dataDir = (this.#dataDir = await mkdtemp(join(tmpdir(), "orchctl-server-")));
    const store = new MemoryStore();
    const server = (this.#server = await ApiServer.open({ store, dataDir, clock, log }));
    this.#running.push(server.run(this.#stop.signal));
    await server.seed();
    const { port, run } = await server.listen({
      address: { host: "127.0.0.1", port: 0 },
      names: [],
      certificateLifetimeMs: YEAR_MS,
    });
    this.#running.push(run(this.#stop.signal));
    this.access = {
      servers: [`https://127.0.0.1:${port}`],
      serverName: SERVER_NAME,
      ca: server.ca,
      token: await server.adminCredential(undefined),
    };
    this.admin = this.withToken(this.access.token);
  }

  async close() {
    this.#stop.abort();
    for (const transport of this.#transports) transport.close();
    await Promise.all(this.#running);
    await rm(this.#dataDir, { recursive: true });
  }

  /** Runs a cluster loop until the server closes. `through` may come between the two. */
  runLoop(loop, through = (transport) => transport) {
    const { signal } = this.#stop;
    const client = new Client(through(this.#server.transport()));
    this.#running.push(
      loop({ client, clock, log }, signal).catch((error) => {
        if (!signal.aborted) throw error;
      }),
    );
  }

  withToken(token) {
    const transport = new HttpsTransport({ ...this.access, token });
    this.#transports.push(transport);
    return new Caller(transport);
  }

  /** A new ServiceAccount that has a ClusterRole in its namespace or, if `everywhere`, in all. */
  async withRole(
    role,
    { namespace = "default", name = `${role}-${randomHex(3)}`, everywhere = false } = {},
  ) {
    const metadata = { namespace, name };
    await this.admin.create(ServiceAccounts, { metadata });
    await this.admin.create(everywhere ? ClusterRoleBindings : RoleBindings, {
      metadata: everywhere ? { name } : metadata,
      roleRef: { apiGroup: RBAC_GROUP, kind: "ClusterRole", name: role },
      subjects: [{ kind: "ServiceAccount", ...metadata }],
    });
    const { status } = await this.admin.post(pathOf(ServiceAccounts, metadata, "token"));
    return this.withToken(status.token);
  }

  async withJoinToken() {
    const { token } = await this.admin.post("/join-tokens");
    return this.withToken(parseJoinToken(token).token);
  }

  /** Joins a node, and returns its agent's client. */
  async asNode(name) {
    const joiner = await this.withJoinToken();
    const { token } = await joiner.post(JOIN_PATH, { name, identity: name.repeat(32) });
    return this.withToken(token);
  }

  /** Makes the Pipeline `pipeline`, its Run `-1` and that Run's task `.step`, and returns the task's client. */
  async asRun(pipeline, namespace = "default") {
    const { admin } = this;
    const step = { image: "busybox", injectApiToken: true };
    const snapshot = { trigger: "Manual", tasks: [{ name: "step", ...step }] };
    const labels = { [Label.pipeline]: pipeline };
    const under = (owner, name) => ({ namespace, name, labels, ownerReferences: [ownedBy(owner)] });
    const parent = await admin.create(Pipelines, {
      metadata: { namespace, name: pipeline },
      spec: snapshot,
    });
    const run = await admin.create(Runs, {
      metadata: under(parent, `${pipeline}-1`),
      spec: { pipeline, number: 1, snapshot },
    });
    const task = await admin.create(Tasks, {
      metadata: under(run, `${pipeline}-1.step`),
      spec: step,
    });
    return this.withToken((await admin.post(pathOf(Tasks, task.metadata, "token"))).token);
  }

  addNamespace(name, labels = {}) {
    return this.admin.create(Namespaces, { metadata: { name, labels } });
  }

  /** Creates a task and binds it, as the scheduler would. */
  async addBoundTask(manifest, nodeName) {
    const task = await this.admin.add(manifest);
    return this.admin.updateStatus(Tasks, task, {
      phase: "Scheduled",
      nodeName,
      observedGeneration: 1,
    });
  }
}

/** A server for the calling test alone. */
export async function startServer() {
  const server = new TestServer();
  await server.open();
  onTestFinished(() => server.close());
  return server;
}

/** One server for the enclosing file or `describe`, whose tests must not depend on each other's writes. */
export function useServer() {
  const server = new TestServer();
  beforeAll(() => server.open());
  afterAll(() => server.close());
  return server;
}

/** How a request ended: `ok`, or `REASON: MESSAGE`. */
export async function outcomeOf(request) {
  try {
    await request;
    return "ok";
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    return `${error.reason}: ${error.message}`;
  }
}
