// Real parts for tests and benchmarks: hosts in network namespaces, Docker engines, etcd and
// clusters.

import { existsSync, mkdtempSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { stopEdge } from "../../controllers/node/edge/client.ts";
import { readStatus } from "../../controllers/node/runtime/process/status-file.ts";
import { isRunning } from "../../controllers/node/runtime/process/table.ts";
import { command } from "../../system/command.ts";
import { randomHex } from "../../system/digest.ts";
import { signalProcess } from "../../system/signals.ts";
import { removeTree } from "../../system/trees.ts";
import { type Child, until } from "./child.ts";
import { Host } from "./host.ts";

/** Reserved for documentation, so it can belong to no real machine. */
const NETWORK = "192.0.2";
const SHOWN_PROCESSES = 5;

/** Owns the hosts, processes and files of one test file or benchmark, and removes them all at `close`. */
export class Lab {
  /** Short, because the path of a socket is limited. */
  readonly folder = mkdtempSync("/tmp/ol-");
  /** This machine, on loopback, with no Docker. */
  readonly local: Host;
  readonly #id = randomHex(3);
  readonly #children = new Set<Child>();
  readonly #deferred: (() => unknown)[] = [];
  #failures: string[] = [];
  #hosts = 0;
  #switch: Promise<string> | undefined;

  constructor() {
    this.local = new Host(this, "local", "127.0.0.1");
  }

  /** A network namespace, wired to the lab's other hosts and to nothing else. Needs root. */
  async host(name: string): Promise<Host> {
    const address = `${NETWORK}.${10 + this.#hosts++}`;
    const hub = await (this.#switch ??= this.#makeSwitch());
    const namespace = await this.#makeNamespace(name);
    await command("ip", [
      "-n",
      hub,
      "link",
      "add",
      "name",
      name,
      "master",
      "hub",
      "up",
      "type",
      "veth",
      "peer",
      "name",
      "eth0",
      "netns",
      namespace,
    ]);
    await command(
      "ip",
      ["-n", namespace, "-batch", "-"],
      `link set lo up\naddress add ${address}/24 dev eth0\nlink set eth0 up\n`,
    );
    return new Host(this, name, address, namespace);
  }

  /** Pulls a host's cable, or puts it back. Its own interface stays up, as behind a failed switch. */
  async setLink(host: Host, state: "cut" | "healed"): Promise<void> {
    await command("ip", [
      "-n",
      (await this.#switch) ?? "",
      "link",
      "set",
      "dev",
      host.name,
      ...(state === "cut" ? ["nomaster"] : ["master", "hub"]),
    ]);
  }

  adopt(child: Child): Child {
    const forget = (): boolean => this.#children.delete(child);
    this.#children.add(child);
    child.done.then(({ code }) => {
      if (code !== 0) {
        this.#failures = [...this.#failures, `${code} ${child.summary}`].slice(-SHOWN_PROCESSES);
      }
      return forget();
    }, forget);
    return child;
  }

  /** The latest processes that have failed, and that still run, each with the last that it printed. */
  describeProcesses(): string {
    const running = Array.from(this.#children).slice(-SHOWN_PROCESSES);
    return [
      "Failed:",
      ...this.#failures,
      "Running:",
      ...running.map(({ summary }) => summary),
    ].join("\n");
  }

  /** A process that outlives the others, and is stopped by its own `defer`. */
  release(child: Child): Child {
    this.#children.delete(child);
    return child;
  }

  /** These run at `close`, last first, once the lab's processes have been killed. */
  defer(action: () => unknown): void {
    this.#deferred.push(action);
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.#children, (child) => child.stop("SIGKILL")));
    for (const action of this.#deferred.splice(0).toReversed()) await action();
    await until(
      "the lab's folder is removed",
      () => removeTree(this.folder).then(() => true),
      10_000,
    );
  }

  /** Process tasks and the edge outlive their agent by design, so those of each data folder are ended through it. */
  deferKillingTasks(dataDir: string): void {
    const inside = (folder: string): string[] =>
      existsSync(folder)
        ? readdirSync(folder, { withFileTypes: true })
            .filter((entry) => entry.isDirectory())
            .map(({ name }) => join(folder, name))
        : [];
    this.defer(() => stopEdge(join(dataDir, "agent")));
    this.defer(() => {
      for (const attempt of inside(join(dataDir, "agent/tasks")).flatMap(inside)) {
        const { shim, group, closed } = readStatus(attempt) ?? {};
        if (
          shim !== undefined &&
          group !== undefined &&
          !closed &&
          isRunning(shim.pid, shim.word)
        ) {
          signalProcess(-group, "SIGKILL");
        }
      }
    });
  }

  async #makeNamespace(name: string): Promise<string> {
    const namespace = `ol${this.#id}-${name}`;
    await command("ip", ["netns", "add", namespace]);
    this.defer(async () => {
      // wireguard-go runs for as long as its device is there, and would keep the namespace alive.
      const links = await command("ip", ["-n", namespace, "-brief", "link"]);
      for (const device of links.match(/^orchw\w+/gm) ?? []) {
        await command("ip", ["-n", namespace, "link", "delete", device]);
      }
      await command("ip", ["netns", "delete", namespace]);
    });
    return namespace;
  }

  async #makeSwitch(): Promise<string> {
    const namespace = await this.#makeNamespace("switch");
    await command("ip", ["-n", namespace, "link", "add", "hub", "up", "type", "bridge"]);
    return namespace;
  }
}
