// A real site under the faults: the bookings project, with Postgres, served by HTTPS, released and
// backed up all the while.

import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { request } from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { Informer } from "../../api/client/informer.ts";
import { formatKubeconfig } from "../../api/client/kubeconfig.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { isOver, type Release, Releases } from "../../api/objects/release.ts";
import { isDone, type Snapshot, Snapshots } from "../../api/objects/snapshot.ts";
import { Tasks } from "../../api/objects/task.ts";
import { messageOf } from "../../system/errors.ts";
import type { Runnable } from "../../system/lifetime.ts";
import { type Child, until } from "../lab/child.ts";
import type { ControlPlane } from "../lab/ha.ts";
import type { Host } from "../lab/host.ts";
import { secret } from "../lab/manifests.ts";
import type { Failure } from "./report.ts";
import { every } from "./workload.ts";

const DOMAIN = "bookings.example.com";
const NAMESPACE = "shop";
/** Longer than the Ingress holds a request. */
const ANSWER_MS = 40_000;
const RECOVERY_MS = 180_000;

export class Shop {
  readonly failures: Failure[] = [];
  readonly #plane: ControlPlane;
  readonly #laptop: Host;
  readonly #root: string;
  /** By node, a port on loopback that leads to its Ingress. */
  readonly #entries = new Map<string, number>();
  readonly #acknowledged: string[] = [];
  readonly #ended = new Map<string, Release | Snapshot>();
  #version = 1;

  /** `root` signs its certificate. */
  constructor(plane: ControlPlane, laptop: Host, root: string) {
    this.#plane = plane;
    this.#laptop = laptop;
    this.#root = root;
  }

  async setUp(): Promise<void> {
    const laptop = this.#laptop;
    const { servers } = this.#plane;
    cpSync(join(import.meta.dirname, "../../test/real/bookings"), laptop.folder, {
      recursive: true,
    });
    const [founder] = servers;
    if (founder === undefined) throw new Error("a control plane needs a server");
    const access = {
      ...founder.access,
      servers: servers.map(({ url }) => url),
      namespace: NAMESPACE,
    };
    laptop.file(".config/orchctl/config", formatKubeconfig(access, "admin"));
    await this.#ctl("create", "namespace", NAMESPACE).output();
    await this.#ctl("label", "namespace", NAMESPACE, "orchctl.dev/host-access=true").output();
    await this.#ctl("deploy").output();
    const plan = {
      apiVersion: "orchctl.dev/v1",
      kind: "BackupPlan",
      metadata: { name: "often" },
      spec: {
        schedule: "90s",
        repository: { url: join(laptop.lab.folder, "repository"), secret: "backup" },
        volumes: ["bookings-pgdata"],
        keep: { last: 3 },
      },
    };
    await founder.apply([secret("backup", { RESTIC_PASSWORD: "made-up" }), plan], "-n", NAMESPACE);
    for (const { host } of servers) this.#entries.set(host.name, await host.forward(443));
    await this.recovery();
  }

  /** Old Releases and Snapshots are removed, so each is noted as it ends. */
  get watchers(): Runnable[] {
    const options = { namespace: NAMESPACE, onError: (): void => {} };
    const releases = new Informer(this.#plane.client, Releases, options);
    const snapshots = new Informer(this.#plane.client, Snapshots, options);
    releases.onChange((each) => each && isOver(each) && this.#ended.set(titleOf(each), each));
    snapshots.onChange((each) => each && isDone(each) && this.#ended.set(titleOf(each), each));
    return [(signal) => releases.run(signal), (signal) => snapshots.run(signal)];
  }

  get users(): Runnable[] {
    return [
      ...Array.from(this.#entries.keys(), (node) => every(500, () => this.#book(node))),
      every(45_000, () => this.#deploy()),
    ];
  }

  /** Resolves once a booking can be made through every node. */
  async recovery(): Promise<void> {
    for (const node of this.#entries.keys()) {
      const book = async (): Promise<number> =>
        this.#acknowledged.push(await this.#ask(node, "POST", "/"));
      await until(`the site answers on ${node}`, book, RECOVERY_MS);
    }
  }

  /** Where its services run now. */
  async placement(): Promise<string> {
    const { items } = await until("a server answers", () =>
      this.#plane.client.list(Tasks, { namespace: NAMESPACE }),
    );
    const services = items.filter(({ spec }) => spec.restartPolicy === "Always");
    return services
      .map(({ metadata, status }) => `${metadata.name.split("-")[1]} on ${status.nodeName}`)
      .join(", ");
  }

  /** Deploys once more, and restores a last backup. Returns what is wrong. */
  async finish(): Promise<string[]> {
    const violations: string[] = [];
    const [node = ""] = this.#entries.keys();
    const checkRows = async (when: string): Promise<void> => {
      const rows = new Set(
        (
          await until("the rows are read", () => this.#ask(node, "GET", "/rows"), RECOVERY_MS)
        ).split(" "),
      );
      const lost = this.#acknowledged.filter((id) => !rows.has(id));
      if (lost.length > 0) violations.push(`${lost.length} acknowledged rows are missing ${when}`);
    };
    await this.#deploy();
    const page = await this.#ask(node, "GET", "/");
    if (page !== `hello ${this.#version}`) {
      violations.push(`the last deploy left the site saying "${page}"`);
    }
    if (new Set(this.#acknowledged).size < this.#acknowledged.length) {
      violations.push("two bookings got one id");
    }
    await checkRows("at the end");
    await this.#ctl("backup", "volume/bookings-pgdata").output();
    await this.#ctl("restore", "volume/bookings-pgdata").output();
    await checkRows("from the restored backup");

    const ended = Array.from(this.#ended.values());
    for (const { kind, metadata, status } of ended) {
      if (status.phase !== "Failed" && status.phase !== "RolledBack") continue;
      const [from, to] = [
        Date.parse(metadata.creationTimestamp),
        Date.parse(status.finishedAt ?? ""),
      ];
      this.failures.push({ what: kind, cause: `${status.phase}: ${status.message}`, from, to });
    }
    const count = (kind: string): number => ended.filter((each) => each.kind === kind).length;
    console.log(
      `${this.#acknowledged.length} acknowledged bookings, ${count("Release")} Releases and ${count("Snapshot")} backups.`,
    );
    return violations;
  }

  #ctl(...args: string[]): Child {
    return this.#laptop.orchctl(args);
  }

  async #deploy(): Promise<void> {
    const app = join(this.#laptop.folder, "app/app.py");
    writeFileSync(
      app,
      readFileSync(app, "utf8").replace(/VERSION = "\d+"/, `VERSION = "${++this.#version}"`),
    );
    const from = Date.now();
    const { code, stdout, stderr } = await this.#ctl("deploy").done;
    if (code === 0) return;
    // A Release that fails is counted by itself, but its tasks' logs are only here.
    if (/^release\/\S+ created/m.test(stderr)) console.log(`${stdout}${stderr}`);
    else this.failures.push({ what: "deploy", cause: stderr.trim(), from, to: Date.now() });
  }

  async #book(node: string): Promise<void> {
    const from = Date.now();
    try {
      this.#acknowledged.push(await this.#ask(node, "POST", "/"));
    } catch (error) {
      this.failures.push({ what: "request", cause: messageOf(error), from, to: Date.now() });
    }
  }

  #ask(node: string, method: string, path: string): Promise<string> {
    const options = {
      host: "127.0.0.1",
      port: this.#entries.get(node),
      method,
      path,
      servername: DOMAIN,
      ca: this.#root,
      headers: { host: DOMAIN },
      agent: false,
      signal: AbortSignal.timeout(ANSWER_MS),
    };
    return new Promise((resolve, reject) => {
      const outgoing = request(options, (response) => {
        if (response.statusCode === 200) return resolve(text(response));
        return reject(new Error(`status ${response.resume().statusCode}`));
      });
      outgoing.on("error", reject).end();
    });
  }
}
