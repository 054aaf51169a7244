import { once } from "node:events";
import type { IncomingMessage } from "node:http";
import { get } from "node:https";
import { setTimeout as delay } from "node:timers/promises";
import type { Access } from "../../api/client/kubeconfig.ts";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import { openStore } from "../../api/store/open.ts";
import { randomHex } from "../../system/digest.ts";
import { unsafeCast } from "../../system/json.ts";
import { Cluster } from "../lab/cluster.ts";
import { startEtcd } from "../lab/etcd.ts";
import { Needs } from "../needs.ts";
import { type Bench, compare, percentile, seconds, verdict } from "./measure.ts";

const WATCHERS = 100;
const WARM_UP_WRITES = 300;
const WRITES = 1000;
const VALUE = "x".repeat(1000);

/** In ms. Writes start every 10 ms, whether or not earlier ones have ended. */
async function p99(write: (name: string) => Promise<unknown>): Promise<number> {
  const [began, prefix] = [performance.now(), randomHex(4)];
  const writes: Promise<number>[] = [];
  for (let i = 0; i < WARM_UP_WRITES + WRITES; i++) {
    await delay(began + i * 10 - performance.now());
    writes.push(seconds(() => write(`${prefix}-${i}`)));
  }
  return percentile((await Promise.all(writes)).slice(WARM_UP_WRITES), 0.99) * 1000;
}

/** It reads only each event's name, since all the watchers share one core. */
async function watch(
  { servers, ca, token }: Access,
  onEvent: (name: string) => void,
): Promise<IncomingMessage> {
  const request = get(`${servers[0]}/api/v1/namespaces/default/configmaps?watch=true`, {
    ca,
    agent: false,
    headers: { authorization: `Bearer ${token}` },
  });
  const [response] = unsafeCast<[IncomingMessage]>(await once(request, "response"));
  let rest = "";
  return response.setEncoding("latin1").on("data", (text: string) => {
    const lines = (rest + text).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) onEvent(/"name":"([^"]*)"/.exec(line)?.[1] ?? "");
  });
}

/** From the start of a write until the last watcher has it, each over its own TLS connection. */
async function delivery({ client, access }: Cluster): Promise<number> {
  const arrivals = new Map<string, () => void>();
  const watches = await Promise.all(
    Array.from({ length: WATCHERS }, () => watch(access, (name) => arrivals.get(name)?.())),
  );
  return p99(
    (name) =>
      new Promise<void>((resolve, reject) => {
        let left = WATCHERS;
        arrivals.set(name, () => (--left === 0 ? resolve() : undefined));
        client
          .create(ConfigMaps, { metadata: { name, namespace: "default" }, data: { value: VALUE } })
          .catch(reject);
      }),
  ).finally(() => {
    for (const each of watches) each.destroy();
  });
}

export const watchers: Bench = {
  needs: [Needs.etcd],
  async run({ local }, rounds) {
    const url = (await startEtcd([local]))[0]?.url ?? "";
    for (const [name, urls] of Object.entries({ SQLite: undefined, etcd: [url] })) {
      const store = await openStore(local.folder, urls && { urls, prefix: "/bare/" });
      const median = await compare(rounds, `ms at p99 on ${name}`, {
        "a bare write": () => p99((key) => store.write({ key, value: VALUE, revision: 0 })),
        "reaching 100 watchers": async () => {
          const cluster = await Cluster.start(local, {
            flags: [
              "--no-agent",
              ...(urls ? ["--etcd", url, "--etcd-prefix", `/${randomHex(4)}/`] : []),
            ],
          });
          return delivery(cluster).finally(() => cluster.server.stop());
        },
      });
      store.close();
      verdict(
        `times the bare write, on ${name}`,
        median("reaching 100 watchers") / median("a bare write"),
        { atMost: 3 },
      );
    }
  },
};
