import { join } from "node:path";
import { Client } from "../../api/client/client.ts";
import { HttpsTransport } from "../../api/client/https-transport.ts";
import { type Access, readKubeconfig } from "../../api/client/kubeconfig.ts";
import { isNodeReady, Nodes } from "../../api/objects/node.ts";
import { type Task, Tasks } from "../../api/objects/task.ts";
import { randomHex } from "../../system/digest.ts";
import { unsafeCast } from "../../system/json.ts";
import { type Child, type Result, until } from "./child.ts";
import type { Host, RunOptions } from "./host.ts";

const KILLED = 137;

/** An `orchctl server` or `orchctl agent`, which can be killed and started again. */
export class Daemon {
  /** Where and how it next starts. */
  host: Host;
  readonly dataDir: string;
  /** Its flags at the next start. */
  flags: string[];
  child!: Child;
  readonly #role: "server" | "agent";

  constructor(
    role: "server" | "agent",
    host: Host,
    flags: string[],
    dataDir: string = join(host.folder, `${role}-${randomHex(2)}`),
  ) {
    this.#role = role;
    this.host = host;
    this.flags = flags;
    this.dataDir = dataDir;
    host.lab.deferKillingTasks(dataDir);
  }

  async start(): Promise<this> {
    this.child = this.host.orchctl([this.#role, "--data-dir", this.dataDir, ...this.flags]);
    await this.child.printed(/"msg":"(serving|running)"/);
    // Whatever fails next would otherwise show only that nobody answered.
    void this.child.done.then(
      ({ code, stderr }) =>
        code !== 0 &&
        code !== KILLED &&
        console.error(`The ${this.#role} exited with ${code}:\n${stderr.slice(-3000)}`),
    );
    return this;
  }

  stop(signal: NodeJS.Signals = "SIGTERM"): Promise<Result> {
    return this.child.stop(signal);
  }

  async restart(signal?: NodeJS.Signals): Promise<this> {
    await this.stop(signal);
    return this.start();
  }
}

export interface ClusterOptions {
  flags?: string[];
  dataDir?: string;
  port?: number;
}

/** A real server, with the built command and a typed client to use it by. Its own node is named after its host. */
export class Cluster {
  readonly host: Host;
  readonly server: Daemon;
  readonly port: number;
  readonly kubeconfig: string;
  /** Works from the caller's own namespace, as does `client`. */
  readonly access: Access;
  readonly client: Client;

  static async start(
    host: Host,
    { flags = [], dataDir, port: given }: ClusterOptions = {},
  ): Promise<Cluster> {
    const port = given ?? (await host.freePort());
    const listen = `${host.namespace === undefined ? "127.0.0.1" : "0.0.0.0"}:${port}`;
    const name = flags.includes("--name") ? [] : ["--name", host.name];
    const server = await new Daemon(
      "server",
      host,
      ["--listen", listen, ...name, "--address", host.address, ...flags],
      dataDir,
    ).start();
    const cluster = new Cluster(server, port, await host.forward(port));
    if (!flags.includes("--no-agent")) {
      await cluster.awaitNode(name[1] ?? flags[flags.indexOf("--name") + 1] ?? "");
    }
    return cluster;
  }

  private constructor(server: Daemon, port: number, forwarded: number) {
    this.host = server.host;
    this.server = server;
    this.port = port;
    this.kubeconfig = join(server.dataDir, "admin.kubeconfig");
    this.access = {
      ...readKubeconfig(this.kubeconfig),
      servers: [`https://127.0.0.1:${forwarded}`],
    };
    const transport = new HttpsTransport(this.access);
    this.client = new Client(transport);
    this.host.lab.defer(() => transport.close());
  }

  /** As the lab's hosts reach it. */
  get url(): string {
    return `https://${this.host.address}:${this.port}`;
  }

  /** Starts the command. Await its `done` for the code and output. */
  spawn(args: readonly string[], options: RunOptions = {}): Child {
    return this.host.orchctl(args, {
      ...options,
      env: { ORCHCTL_CONFIG: this.kubeconfig, ...options.env },
    });
  }

  /** Runs a command that has to succeed, and returns its standard output. */
  async ctl(...args: string[]): Promise<string> {
    return (await this.spawn(args).output()).trimEnd();
  }

  /** Runs a command that may fail. */
  try(...args: string[]): Promise<Result> {
    return this.spawn(args).done;
  }

  /** Applies YAML, or objects. */
  async apply(manifests: string | object | object[], ...flags: string[]): Promise<string> {
    return (
      await this.spawn(["apply", "-f", "-", ...flags], { input: textOf(manifests) }).output()
    ).trimEnd();
  }

  tryApply(manifests: string | object | object[], ...flags: string[]): Promise<Result> {
    return this.spawn(["apply", "-f", "-", ...flags], { input: textOf(manifests) }).done;
  }

  async json<T>(...args: string[]): Promise<T> {
    return unsafeCast<T>(JSON.parse(await this.ctl(...args, "-o", "json")));
  }

  async tasks(labelSelector?: string): Promise<Task[]> {
    return (await this.client.list(Tasks, { namespace: "default", labelSelector })).items;
  }

  /** Waits until a task exists and is as wanted: in a phase, or meeting a test. */
  task(
    name: string,
    wanted: Task["status"]["phase"] | ((task: Task) => unknown) = () => true,
  ): Promise<Task> {
    return until(`task ${name} is ${String(wanted)}`, async () => {
      const task = await this.client.get(Tasks, { namespace: "default", name });
      if (
        typeof wanted === "string"
          ? task.status.phase === wanted &&
            task.status.observedGeneration === task.metadata.generation
          : wanted(task)
      ) {
        return task;
      }
      throw new Error(JSON.stringify(task.status));
    });
  }

  async awaitNode(name: string): Promise<void> {
    await until(`node ${name} is ready`, async () =>
      isNodeReady(await this.client.get(Nodes, { name })),
    );
  }

  /** Joins an agent, named after its host unless `name` is given, and waits until it is ready. */
  async addNode(
    host: Host,
    {
      name = host.name,
      flags = [],
      servers = [this.url],
    }: { name?: string; flags?: string[]; servers?: string[] } = {},
  ): Promise<Daemon> {
    const token = await this.ctl("token", "create");
    const agent = await new Daemon("agent", host, [
      "--server",
      servers.join(),
      "--name",
      name,
      "--runtimes",
      "docker,process",
      ...flags,
      "--token",
      token,
    ]).start();
    agent.flags = agent.flags.slice(0, -2);
    await this.awaitNode(name);
    return agent;
  }
}

function textOf(manifests: string | object | object[]): string {
  return typeof manifests === "string"
    ? manifests
    : [manifests]
        .flat()
        .map((each) => JSON.stringify(each))
        .join("\n---\n");
}
