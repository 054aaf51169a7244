import { randomBytes } from "node:crypto";
import { appendFileSync, cpSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { type Child, until } from "../lab/child.ts";
import { Cluster } from "../lab/cluster.ts";
import { importDebian } from "../lab/debian.ts";
import { Docker } from "../lab/docker.ts";
import type { Host } from "../lab/host.ts";
import { task } from "../lab/manifests.ts";
import { DOCKER_HOST_NEEDS, Needs } from "../needs.ts";
import { type Bench, compare, memoryOf, seconds, verdict } from "./measure.ts";

const PROJECT = join(import.meta.dirname, "../../test/real/bookings");
const PORT = 8080;

function edit(file: string, from: RegExp, to: string): void {
  writeFileSync(file, readFileSync(file, "utf8").replace(from, to));
}

/** A copy of the project on one host, and the command that brings it up to date. */
class Site {
  readonly #folder: string;
  readonly #url: string;
  readonly #update: (cwd: string) => Child;
  #version = 1;

  static async on(host: Host, update: (cwd: string) => Child): Promise<Site> {
    const folder = join(host.folder, "bookings");
    cpSync(PROJECT, folder, { recursive: true });
    // Compose 1 knows no `name`. It has no Ingress either, and its nginx loses `web` when that is replaced.
    edit(join(folder, "compose.yaml"), /^name:.*\n/, "");
    edit(join(folder, "compose.yaml"), /^ {2}web:\n/m, `$&    ports: ["${PORT}:8000"]\n`);
    const site = new Site(folder, `http://127.0.0.1:${await host.forward(PORT)}`, update);
    await site.update();
    return site;
  }

  private constructor(folder: string, url: string, update: (cwd: string) => Child) {
    this.#folder = folder;
    this.#url = url;
    this.#update = update;
  }

  /** Seconds until the command has ended and the site answers. */
  update(): Promise<number> {
    return seconds(async () => {
      await this.#update(this.#folder).output();
      await this.#answers();
    });
  }

  /** Seconds until the new code answers. */
  async editAndUpdate(): Promise<number> {
    edit(join(this.#folder, "app/app.py"), /VERSION = "\d+"/, `VERSION = "${++this.#version}"`);
    const command = this.#update(this.#folder);
    const taken = await seconds(() => this.#answers());
    await command.output();
    return taken;
  }

  #answers(): Promise<boolean> {
    return until("the new code answers", async () => {
      const response = await fetch(this.#url, { signal: AbortSignal.timeout(500) });
      return (await response.text()).endsWith(` ${this.#version}`);
    });
  }
}

/** Postgres, a migration, a Python service, nginx and a verification, each side on an engine of its own. */
export const deploy: Bench = {
  needs: [...DOCKER_HOST_NEEDS, Needs.compose, Needs.mmdebstrap],
  async run(lab, rounds) {
    const [ours, theirs] = [await lab.host("h1"), await lab.host("h2")];
    await importDebian([await Docker.on(ours), await Docker.on(theirs)]);
    const cluster = await Cluster.start(ours);
    const orchctl = await Site.on(ours, (cwd) => cluster.spawn(["deploy"], { cwd }));
    const compose = await Site.on(theirs, (cwd) =>
      theirs.start(["docker-compose", "up", "-d", "--build"], { cwd }),
    );

    const median = await compare(rounds, "s", {
      "Compose, an edit": () => compose.editAndUpdate(),
      "orchctl, an edit": () => orchctl.editAndUpdate(),
      "Compose, no change": () => compose.update(),
      "orchctl, no change": () => orchctl.update(),
    });
    for (const [change, atMost] of [
      ["an edit", 1],
      ["no change", 0.5],
    ] as const) {
      const share = median(`orchctl, ${change}`) / median(`Compose, ${change}`);
      verdict(`share of Compose's time, ${change}`, share, { atMost });
    }
  },
};

/** An image of 1 GiB is uploaded, built on one node, stored by the server, and fetched by another node. */
export const image: Bench = {
  needs: DOCKER_HOST_NEEDS,
  async run(lab) {
    const cluster = await Cluster.start(await lab.host("h0"), { flags: ["--no-agent"] });
    const addNode = async (name: string): Promise<Child> => {
      const host = await lab.host(name);
      await Docker.on(host);
      return (await cluster.addNode(host)).child;
    };
    const processes = {
      server: cluster.server.child,
      "node that builds": await addNode("h1"),
      "node that fetches": await addNode("h2"),
    };
    const move = async (name: string, mebibytes: number): Promise<void> => {
      const folder = dirname(cluster.host.file(`${name}/Dockerfile`, "FROM busybox\nCOPY data /"));
      for (let i = 0; i < mebibytes; i++) {
        appendFileSync(join(folder, "data"), randomBytes(2 ** 20));
      }
      await cluster.ctl("cordon", "h2");
      const reference = await cluster.ctl("build", folder, "--name", name);
      await cluster.ctl("uncordon", "h2");
      const command = `test $(stat -c %s /data) = ${mebibytes * 2 ** 20}`;
      await cluster.apply(task(name, { image: reference, command, nodeName: "h2" }), "--wait");
    };

    await move("small", 1);
    const before = Object.entries(processes).map(([who, child]) => ({
      who,
      child,
      resident: memoryOf(child),
    }));
    await move("large", 1024);
    for (const { who, child, resident } of before) {
      verdict(`MB added to the ${who}`, memoryOf(child, "VmHWM") - resident, { atMost: 100 });
    }
  },
};
