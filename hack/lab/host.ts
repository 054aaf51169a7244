import { once } from "node:events";
import { chmodSync, cpSync, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { dirname, join } from "node:path";
import { listen } from "../../system/listen.ts";
import { splice } from "../../system/streams.ts";
import { Child, until } from "./child.ts";

export const ORCHCTL = join(import.meta.dirname, "../../dist/orchctl.cjs");

export interface RunOptions {
  input?: string | Buffer;
  env?: NodeJS.ProcessEnv;
  cwd?: string;
}

/** The lab, as a host needs it. It cleans up whatever it is handed. */
export interface HostOwner {
  readonly folder: string;
  adopt(child: Child): Child;
  release(child: Child): Child;
  defer(cleanUp: () => unknown): void;
  deferKillingTasks(dataDir: string): void;
  setLink(host: Host, state: "cut" | "healed"): Promise<void>;
}

/** Relays each connection on a Unix socket to a port on loopback. It runs inside a host's namespace. */
const RELAY = `const net = require("net");
net.createServer({ allowHalfOpen: true }, (a) => {
  const b = net.connect({ host: "127.0.0.1", port: +process.argv[2], allowHalfOpen: true, noDelay: true });
  for (const [x, y] of [[a, b], [b, a]]) x.on("error", () => y.destroy()).pipe(y);
}).listen(process.argv[1]);`;

/** A machine to test on: this one's loopback, or a network namespace with no route out. */
export class Host {
  readonly lab: HostOwner;
  readonly name: string;
  readonly address: string;
  readonly folder: string;
  readonly namespace: string | undefined;
  /** Whatever runs here is kept from the user's own Docker, clusters and data. */
  readonly env: NodeJS.ProcessEnv;
  /** What `orchctl` runs. */
  #orchctl: readonly string[] = [process.execPath, ORCHCTL];

  constructor(lab: HostOwner, name: string, address: string, namespace?: string) {
    this.lab = lab;
    this.name = name;
    this.address = address;
    this.namespace = namespace;
    this.folder = join(lab.folder, name);
    mkdirSync(this.folder, { recursive: true });
    const home = this.folder;
    this.env = {
      PATH: `${process.env["PATH"]}:/usr/sbin:/sbin`,
      HOME: home,
      TMPDIR: home,
      LANG: "C.UTF-8",
      DOCKER_HOST: `unix://${home}/docker.sock`,
      KUBECONFIG: join(home, "no-kubeconfig"),
    };
  }

  /** Starts a process that is ended with the lab, if it has not ended before. */
  start(argv: readonly string[], { env, cwd = this.folder, input }: RunOptions = {}): Child {
    const entered =
      this.namespace === undefined
        ? argv
        : ["nsenter", `--net=/run/netns/${this.namespace}`, ...argv];
    return this.lab.adopt(new Child(entered, { env: { ...this.env, ...env }, cwd, input }));
  }

  /** Runs a command that has to succeed, and returns what it printed. */
  async run(...argv: string[]): Promise<string> {
    return (await this.start(argv).output()).trimEnd();
  }

  orchctl(args: readonly string[], options?: RunOptions): Child {
    return this.start([...this.#orchctl, ...args], options);
  }

  /** The same host, where `orchctl` is started in another way: another build, or with a smaller heap. */
  withOrchctl(...argv: string[]): Host {
    const host = new Host(this.lab, this.name, this.address, this.namespace);
    host.#orchctl = argv;
    return host;
  }

  /** The same host, where `orchctl` runs as an ordinary user who may use Docker. Needs root. */
  async withoutRoot(): Promise<Host> {
    // The checkout may be where only root can read.
    const copy = join(this.lab.folder, "package");
    const root = join(dirname(ORCHCTL), "..");
    const native = ["libsql", "@libsql", "@neon-rs", "detect-libc"].map(
      (name) => `node_modules/${name}`,
    );
    if (!existsSync(copy)) {
      for (const path of ["dist", "package.json", ...native]) {
        cpSync(join(root, path), join(copy, path), { recursive: true });
      }
      cpSync(process.execPath, join(copy, "node"));
      await this.run("chmod", "-R", "a+rX", copy);
    }
    chmodSync(this.lab.folder, 0o711);
    chmodSync(this.folder, 0o777);
    const socket = join(this.folder, "docker.sock");
    if (existsSync(socket)) chmodSync(socket, 0o666);
    const user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
    return this.withOrchctl(...user, join(copy, "node"), join(copy, "dist/orchctl.cjs"));
  }

  /** Writes a file in the host's folder, and returns its path. */
  file(name: string, content: string | Buffer): string {
    const path = join(this.folder, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content);
    return path;
  }

  /** A port that nothing on this host listens on. It is below those that the kernel hands out by itself. */
  async freePort(): Promise<number> {
    const server = createServer();
    const port = 10_000 + Math.floor(Math.random() * 20_000);
    try {
      await listen(server, { host: "0.0.0.0", port }, "");
    } catch {
      return this.freePort();
    }
    await once(server.close(), "close");
    return port;
  }

  /** A port on the caller's own loopback that leads to `port` on this host's. */
  async forward(port: number): Promise<number> {
    if (this.namespace === undefined) return port;
    const path = join(this.folder, `${port}.sock`);
    if (!existsSync(path)) this.start([process.execPath, "-e", RELAY, path, String(port)]);
    await until("the relay listens", () => existsSync(path));
    const server = createServer(
      { allowHalfOpen: true, noDelay: true },
      (socket) => void splice(socket, connect({ path, allowHalfOpen: true })),
    );
    this.lab.defer(() => void server.close());
    return listen(server, { host: "127.0.0.1", port: 0 }, "");
  }
}
