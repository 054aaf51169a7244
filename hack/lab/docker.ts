import { existsSync, readdirSync, rmdirSync } from "node:fs";
import { join } from "node:path";
import { command, tryCommand } from "../../system/command.ts";
import { type Child, Fatal, until } from "./child.ts";
import type { Host } from "./host.ts";

/** Builds a root file system from the static busybox, and imports it. */
export const IMPORT_BUSYBOX = `set -e
mkdir -p rootfs/bin rootfs/tmp rootfs/etc rootfs/www && chmod 1777 rootfs/tmp
cp "$(command -v busybox)" rootfs/bin/
for applet in $(busybox --list); do [ -e "rootfs/bin/$applet" ] || ln -s busybox "rootfs/bin/$applet"; done
printf 'root:x:0:0::/:/bin/sh\\nnobody:x:65534:65534::/:/bin/sh\\n' >rootfs/etc/passwd
echo 'from the image' >rootfs/www/index.html
tar -C rootfs -c . | docker import --change 'ENV PATH=/bin' --change 'CMD ["sh"]' - busybox:latest`;

/** A Docker engine inside a host's namespace, with `busybox:latest` as its one image. */
export class Docker {
  readonly host: Host;
  #daemon: Child | undefined;

  static async on(host: Host, config: object = {}): Promise<Docker> {
    const docker = new Docker(host, config);
    await docker.start();
    await host.run("sh", "-c", IMPORT_BUSYBOX);
    return docker;
  }

  private constructor(host: Host, config: object) {
    if (host.namespace === undefined) {
      throw new Error(
        "an engine would change this machine's own firewall; give it a host from `lab.host`",
      );
    }
    this.host = host;
    host.file("daemon.json", JSON.stringify(config));
    host.lab.defer(() => this.#tearDown());
  }

  async start(): Promise<void> {
    const { host } = this;
    const places = {
      "--config-file": "daemon.json",
      "--data-root": "docker",
      "--exec-root": "x",
      "--pidfile": "docker.pid",
    };
    const flags = Object.entries(places).flatMap(([flag, name]) => [flag, join(host.folder, name)]);
    const daemon = host.lab.release(
      host.start([
        "dockerd",
        ...flags,
        "-H",
        host.env["DOCKER_HOST"] ?? "",
        "--cgroup-parent",
        `/${host.namespace}`,
        "--shutdown-timeout",
        "1",
      ]),
    );
    this.#daemon = daemon;
    await until("Docker answers", async () => {
      if (!daemon.running) throw new Fatal(daemon.stderr);
      return existsSync(join(host.folder, "docker.sock")) && (await this.run("version"));
    });
  }

  async stop(): Promise<void> {
    await this.#daemon?.stop();
  }

  signal(name: NodeJS.Signals): void {
    this.#daemon?.signal(name);
  }

  run(...args: string[]): Promise<string> {
    return this.host.run("docker", ...args);
  }

  /** The ids of the containers that match `docker ps` flags. */
  async containers(...flags: string[]): Promise<string[]> {
    return (await this.run("ps", "--quiet", "--no-trunc", ...flags)).split("\n").filter(Boolean);
  }

  async #tearDown(): Promise<void> {
    const { host } = this;
    this.signal("SIGCONT");
    if (this.#daemon?.running !== true) await this.start();
    await host.start(["docker", "swarm", "leave", "--force"]).done;
    const running = await this.containers();
    if (running.length > 0) await host.start(["docker", "kill", ...running]).done;
    await this.stop();
    const mounts = (await command("findmnt", ["--raw", "--noheadings", "--output", "TARGET"]))
      .split("\n")
      .filter((mount) => mount.startsWith(`${host.folder}/`));
    for (const mount of mounts.toReversed()) await tryCommand("umount", ["--lazy", mount]);
    const roots = [
      "/sys/fs/cgroup",
      ...readdirSync("/sys/fs/cgroup").map((controller) => `/sys/fs/cgroup/${controller}`),
    ];
    for (const group of roots
      .map((root) => `${root}/${host.namespace}`)
      .filter((path) => existsSync(path))) {
      if (!readdirSync(group, { withFileTypes: true }).some((entry) => entry.isDirectory())) {
        rmdirSync(group);
      }
    }
  }
}

/** Serves a registry on a host's loopback. With a login, it wants that. */
export async function startRegistry(
  host: Host,
  login?: { user: string; password: string },
): Promise<{ address: string; child: Child }> {
  const address = `127.0.0.1:${await host.freePort()}`;
  const auth = login && {
    htpasswd: {
      realm: "lab",
      path: host.file("htpasswd", await host.run("htpasswd", "-Bbn", login.user, login.password)),
    },
  };
  const config = {
    version: "0.1",
    storage: {
      filesystem: { rootdirectory: join(host.folder, `registry-${address.split(":")[1]}`) },
    },
    http: { addr: address },
    auth,
  };
  const child = host.start([
    "docker-registry",
    "serve",
    host.file(`registry-${address.split(":")[1]}.json`, JSON.stringify(config)),
  ]);
  await child.printed(/listening on/);
  return { address, child };
}
