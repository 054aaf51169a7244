import { Client } from "../../api/client/client.ts";
import { HttpsTransport } from "../../api/client/https-transport.ts";
import { Informer } from "../../api/client/informer.ts";
import { Nodes } from "../../api/objects/node.ts";
import { type Task, Tasks } from "../../api/objects/task.ts";
import { type Credential, JOIN_PATH, parseJoinToken } from "../../api/wire/node-calls.ts";
import { TunnelClient } from "../../controllers/node/agent/cluster/tunnel-client.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { randomHex } from "../../system/digest.ts";
import { consoleLog } from "../../system/log.ts";
import { until } from "../lab/child.ts";
import type { Cluster } from "../lab/cluster.ts";

const SIZE = { cpu: "16", memory: "64Gi", "ephemeral-storage": "100Gi", tasks: "250" };
const AMOUNTS = { cpu: 1, memory: 1, disk: 1 };

/** Nodes that run nothing. Each has its own credential, its own tunnel with heartbeats, and its own watch of its tasks, over TLS. */
export async function simulateNodes(
  cluster: Cluster,
  count: number,
  onBound: (task: Task) => void,
  signal: AbortSignal,
): Promise<void> {
  const connect = (token: string): Client =>
    new Client(new HttpsTransport({ ...cluster.access, token }));
  const joiner = connect(parseJoinToken(await cluster.ctl("token", "create"))?.token ?? "");
  const log = { ...consoleLog, debug: (): void => {} };

  async function start(name: string): Promise<void> {
    const { token } = await joiner.request<Credential>({
      method: "POST",
      path: JOIN_PATH,
      body: { name, identity: randomHex(32) },
    });
    const client = connect(token);
    const link = new TunnelClient(
      { client, clock, log },
      {
        node: name,
        labels: [],
        hasAlternatives: false,
        usage: () => ({ used: AMOUNTS, total: AMOUNTS, tasks: 0 }),
        answer: () => Promise.reject(new Error("this node is simulated")),
        onChange: () => {},
        failOver: () => {},
      },
    );
    const tasks = new Informer(client, Tasks, { fieldSelector: `status.nodeName=${name}` });
    tasks.onChange((after, before) => after && !before && onBound(after));
    for (const service of [link, tasks]) service.run(signal).catch(console.error);
    await until(`${name} is connected`, () => link.connected && tasks.synced);
    await client.updateStatus(Nodes, await client.get(Nodes, { name }), {
      capacity: SIZE,
      allocatable: SIZE,
      runtimes: ["docker"],
      conditions: [{ type: "Ready", status: "True" }],
    });
  }

  await atOnce(16, count, (i) => start(`n${i}`));
}

/** Does `count` jobs, `width` at a time. */
export async function atOnce(
  width: number,
  count: number,
  job: (index: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  await Promise.all(
    Array.from({ length: width }, async () => {
      while (next < count) await job(next++);
    }),
  );
}
