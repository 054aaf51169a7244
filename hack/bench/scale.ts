import { setTimeout as delay } from "node:timers/promises";
import { Etcd3 } from "etcd3";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Tasks } from "../../api/objects/task.ts";
import { randomHex } from "../../system/digest.ts";
import { scoped } from "../../system/lifetime.ts";
import { until } from "../lab/child.ts";
import { Cluster } from "../lab/cluster.ts";
import { startEtcd } from "../lab/etcd.ts";
import type { Host } from "../lab/host.ts";
import { Needs } from "../needs.ts";
import { type Bench, compare, memoryOf, report, seconds, verdict } from "./measure.ts";
import { atOnce, simulateNodes } from "./simulated-nodes.ts";

/** Leases are renewed in bursts, which a short window would over- or undercount. */
const IDLE_SECONDS = 40;

interface Idling {
  writes: number[];
  memory: number[];
}

/** Compare-and-swaps of 1.2 kB a second, 64 at a time. */
async function bareRate(url: string): Promise<number> {
  const etcd = new Etcd3({ hosts: url });
  const [count, prefix, value] = [5000, randomHex(4), "x".repeat(1200)];
  const swap = (key: string): Promise<unknown> =>
    etcd.if(key, "Mod", "==", 0).then(etcd.put(key).value(value)).commit();
  return (
    count /
    (await seconds(() => atOnce(64, count, (i) => swap(`bare/${prefix}/${i}`))).finally(() =>
      etcd.close(),
    ))
  );
}

/** Ten tasks for each node wait behind a gate. The clock runs from its opening until the nodes have heard of them all. */
function bindRate(host: Host, nodes: number, flags: string[], idling?: Idling): Promise<number> {
  return scoped(undefined, async (scope) => {
    const cluster = await Cluster.start(host, { flags: ["--no-agent", ...flags] });
    const { client } = cluster;
    const count = nodes * 10;
    let bound = 0;
    await simulateNodes(cluster, nodes, () => bound++, scope.signal);
    const create = (name: string, spec: object): Promise<unknown> =>
      client.create(Tasks, {
        metadata: { name, namespace: "default" },
        spec: { image: "busybox", ...spec },
      });
    await create("gate", {});
    await atOnce(32, count, (i) =>
      create(`t${i}`, {
        dependsOn: ["gate"],
        resources: { requests: { cpu: "100m", memory: "64Mi" } },
      }),
    );
    await cluster.task(`t${count - 1}`, ({ status }) => status.reason);
    const gate = await cluster.task("gate", "Scheduled");
    const running = await client.updateStatus(Tasks, gate, { ...gate.status, phase: "Running" });

    const took = await seconds(async () => {
      await client.updateStatus(Tasks, running, { ...running.status, phase: "Completed" });
      await until("all tasks are bound", () => bound > count, 300_000);
    });
    if (idling !== undefined) await watchIdle(cluster, idling);
    scope.abort();
    await cluster.server.stop("SIGKILL");
    return count / took;
  });
}

async function watchIdle({ client, server }: Cluster, { writes, memory }: Idling): Promise<void> {
  const revision = async (): Promise<number> =>
    Number((await client.list(Namespaces)).metadata.resourceVersion);
  await delay(2000);
  const before = await revision();
  await delay(IDLE_SECONDS * 1000);
  writes.push(((await revision()) - before) / IDLE_SECONDS);
  memory.push(memoryOf(server.child));
}

/** A scale simulation: the server and the scheduler are real, and the nodes are not. */
export const scale: Bench = {
  needs: [Needs.etcd],
  async run({ local }, rounds) {
    const url = (await startEtcd([local]))[0]?.url ?? "";
    const etcd = (): string[] => ["--etcd", url, "--etcd-prefix", `/${randomHex(4)}/`];
    const idling: Idling = { writes: [], memory: [] };
    const median = await compare(rounds, "a second", {
      "etcd3 alone": () => bareRate(url),
      "100 nodes on etcd": () => bindRate(local, 100, etcd()),
      "1,000 nodes on etcd": () => bindRate(local, 1000, etcd(), idling),
      "1,000 nodes on SQLite": () => bindRate(local, 1000, []),
    });
    verdict("share of etcd3's rate", median("1,000 nodes on etcd") / median("etcd3 alone"), {
      atLeast: 0.4,
    });
    verdict(
      "SQLite's rate over etcd's",
      median("1,000 nodes on SQLite") / median("1,000 nodes on etcd"),
      { atLeast: 1 },
    );
    verdict(
      "growth of a task's cost",
      median("100 nodes on etcd") / median("1,000 nodes on etcd"),
      { atMost: 1.5 },
    );
    verdict("writes a second when idle", report("idle on etcd", idling.writes, "writes a second"), {
      atMost: 5,
    });
    verdict("MB resident when idle", report("idle on etcd", idling.memory, "MB"), { atMost: 600 });
  },
};
