import { chmodSync, cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Releases } from "../../api/objects/release.ts";
import type { RunOptions } from "../../hack/lab/host.ts";

/** A folder of files on some host, from which a user deploys to a cluster. */
export class Project {
  readonly folder: string;
  readonly name: string;
  readonly host;
  readonly #cluster;
  readonly #kubeconfig: string;

  constructor(cluster, name, host = cluster.host) {
    const config = readFileSync(cluster.kubeconfig, "utf8");
    this.name = name;
    this.host = host;
    this.folder = join(host.folder, name);
    this.#cluster = cluster;
    this.#kubeconfig =
      host.address === cluster.host.address
        ? cluster.kubeconfig
        : host.file("kubeconfig", config.replaceAll(/https:\/\/[^\s"]+/g, cluster.url));
  }

  copyFrom(source) {
    cpSync(source, this.folder, { recursive: true });
    return this;
  }

  /** An object is written as JSON, and a text that starts with `#!` is made executable. */
  write(files) {
    for (const [name, content] of Object.entries<any>(files)) {
      const text =
        typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content);
      const path = this.host.file(join(this.name, name), text);
      if (String(text.slice(0, 2)) === "#!") chmodSync(path, 0o755);
    }
    return this;
  }

  /** Changes a file, and returns a function that changes it back. */
  edit(name, from, to) {
    const text = readFileSync(join(this.folder, name), "utf8");
    const changed = text.replace(from, to);
    if (changed === text) throw new Error(`${name} has no ${from}`);
    this.write({ [name]: changed });
    return () => void this.write({ [name]: text });
  }

  spawn(args, { env, input }: RunOptions = {}) {
    return this.host.orchctl(args, {
      cwd: this.folder,
      input,
      env: { ORCHCTL_CONFIG: this.#kubeconfig, ...env },
    });
  }

  /** Runs a command that may fail. */
  try(...args) {
    return this.spawn(args).done;
  }

  /** Runs a command that has to succeed, and returns all that it printed. */
  async ctl(...args) {
    const child = this.spawn(args);
    await child.output();
    return child.stderr + child.stdout;
  }

  /** Oldest first. */
  async releases() {
    const labelSelector = `orchctl.dev/project=${this.name}`;
    const { items } = await this.#cluster.client.list(Releases, {
      namespace: "default",
      labelSelector,
    });
    return items.toSorted((a, b) => a.spec.number - b.spec.number);
  }

  async latest() {
    return (await this.releases()).at(-1);
  }

  /** A service's tasks, but for those that are on their way out. */
  async tasksOf(service) {
    const tasks = await this.#cluster.tasks(`orchctl.dev/service=${this.name}-${service}`);
    return tasks.filter(({ metadata }) => metadata.deletionTimestamp === undefined);
  }

  /** The same for as long as none of a service's tasks has been restarted or replaced. */
  async identityOf(service) {
    const tasks = await this.tasksOf(service);
    return tasks
      .map(({ metadata, status }) => `${metadata.uid} ${status.attempts} ${status.startedAt}`)
      .join();
  }
}
