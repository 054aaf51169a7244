import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client } from "../../api/client/client.ts";
import { HttpsTransport } from "../../api/client/https-transport.ts";
import { Informer } from "../../api/client/informer.ts";
import { type ConfigMap, ConfigMaps } from "../../api/objects/config-map.ts";
import { Deployments, isServing } from "../../api/objects/deployment.ts";
import { controllerOf } from "../../api/objects/meta.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { hasEnded, Runs } from "../../api/objects/run.ts";
import { Tasks } from "../../api/objects/task.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { ApiError, isApiError } from "../../api/wire/status.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import type { Runnable } from "../../system/lifetime.ts";
import { until } from "../lab/child.ts";
import type { ControlPlane } from "../lab/ha.ts";
import { chain, configMap, deployment, IDLE, pipeline, task } from "../lab/manifests.ts";
import type { Site } from "./faults.ts";
import type { History } from "./history.ts";
import type { Failure } from "./report.ts";

const COUNTER = { namespace: "default", name: "counter" };
const at = (name: string): { namespace: string; name: string } => ({ namespace: "default", name });
const stateOf = ({ data, metadata }: ConfigMap): { value: number; revision: number } => ({
  value: Number(data?.["value"]),
  revision: Number(metadata.resourceVersion),
});

/** Calls `work` over and over. A refusal is what faults cause, and only means trying again. */
export function every(ms: number, work: () => Promise<unknown>): Runnable {
  return async (signal) => {
    for (; !signal.aborted; await sleep(systemClock, ms, signal)) {
      await work().catch((error: unknown) =>
        error instanceof ApiError ? undefined : Promise.reject(error),
      );
    }
  };
}

/** Users at work: they count, read, watch, start pipelines and roll out, and note all that they are told. */
export class Workload {
  readonly history: History = {
    increments: [],
    unknown: 0,
    watchers: [],
    reads: [],
    final: 0,
    started: [],
    runs: {},
    steps: [],
    mostCopies: 0,
  };
  readonly #plane: ControlPlane;
  readonly #sites: readonly Site[];
  /** Each prefers a different server. */
  readonly #clients: Client[];
  readonly #record: string;

  constructor(plane: ControlPlane, sites: readonly Site[], folder: string) {
    const urls = plane.servers.flatMap(({ access }) => access.servers);
    this.#plane = plane;
    this.#sites = sites;
    this.#clients = plane.servers.map(
      ({ access }, i) =>
        new Client(
          new HttpsTransport({ ...access, servers: [...urls.slice(i), ...urls.slice(0, i)] }),
        ),
    );
    this.#record = join(folder, "steps");
  }

  async setUp(): Promise<void> {
    writeFileSync(this.#record, "");
    const command = `echo "$ORCH_RUN_ID $ORCH_TASK_ID start" >>${this.#record}; sleep 0.3; echo "$ORCH_RUN_ID $ORCH_TASK_ID end" >>${this.#record}`;
    const inContainer = {
      image: "busybox",
      volumes: [{ name: "record", hostPath: { path: this.#record } }],
      volumeMounts: [{ name: "record", mountPath: this.#record }],
    };
    await this.#plane.servers[0]?.apply(
      [
        configMap(COUNTER.name, { value: "0" }),
        pipeline("steps", {
          trigger: "Manual",
          keepRuns: 100_000,
          tasks: chain(4, (i) => ({ command, ...(i % 2 === 0 ? {} : inContainer) })),
        }),
        task("single", {
          image: "busybox",
          command: IDLE,
          restartPolicy: "Always",
          onNodeLoss: "Wait",
          backoff: { max: "2s" },
        }),
        deployment(
          "web",
          { image: "busybox", command: IDLE, backoff: { max: "2s" } },
          { replicas: 3 },
        ),
      ],
      "--wait",
    );
  }

  /** These run until the cluster has settled, since they have to catch up. */
  get watchers(): Runnable[] {
    return this.#clients.map((client) => {
      const seen: History["watchers"][number] = [];
      const informer = new Informer(client, ConfigMaps, {
        namespace: "default",
        onError: () => {},
      });
      informer.onChange((after) => after && seen.push(stateOf(after)));
      this.history.watchers.push(seen);
      return (signal) => informer.run(signal);
    });
  }

  get users(): Runnable[] {
    const { client } = this.#plane;
    const start = async (): Promise<unknown> =>
      this.history.started.push(
        (
          await client.request<{ run: string }>({
            method: "POST",
            path: pathOf(Pipelines, at("steps"), "start"),
          })
        ).run,
      );
    const rollOut = (): Promise<unknown> =>
      client.patch(Deployments, at("web"), {
        spec: { template: { spec: { env: { AT: String(Date.now()) } } } },
      });
    return [
      ...this.#clients.map((each) => every(400, () => this.#increment(each))),
      every(8000, start),
      every(60_000, rollOut),
      every(3000, () => this.#countCopies()),
    ];
  }

  /** Waits for the cluster to converge, and completes the history. Throws if it does not. */
  async finish(): Promise<History> {
    const { client } = this.#plane;
    const PATIENCE_MS = 180_000;
    await until(
      "every Run has ended",
      async () =>
        (await client.get(Pipelines, at("steps"))).status.requests === undefined &&
        (await client.list(Runs)).items.every(hasEnded),
      PATIENCE_MS,
    );
    await until(
      "the Deployment is ready",
      async () => isServing(await client.get(Deployments, at("web"))),
      PATIENCE_MS,
    );
    await until(
      "only its four services' containers are left",
      async () =>
        (
          await Promise.all(
            this.#sites.map(({ docker }) =>
              docker.containers("--all", "--filter", "label=orchctl.dev/namespace=default"),
            ),
          )
        ).flat().length === 4,
      PATIENCE_MS,
    );
    const runs = (await client.list(Runs)).items.map(
      ({ metadata, status }) => [metadata.name, status.phase] as const,
    );
    const steps = readFileSync(this.#record, "utf8").split("\n").filter(Boolean);
    return {
      ...this.history,
      final: stateOf(await client.get(ConfigMaps, COUNTER)).value,
      runs: Object.fromEntries(runs),
      steps,
    };
  }

  /** For each Run that did not complete, what its step says. */
  async failures(): Promise<Failure[]> {
    const { client } = this.#plane;
    const [runs, tasks] = [
      await client.list(Runs),
      await client.list(Tasks, { fieldSelector: "status.phase=Failed" }),
    ];
    return runs.items
      .filter(({ status }) => status.phase !== "Completed")
      .map((run) => {
        const step = tasks.items.find((each) => controllerOf(each)?.uid === run.metadata.uid);
        const { reason, message, finishedAt = "" } = (step ?? run).status;
        const cause = `${step?.spec.image === undefined ? "process" : "container"}, ${reason}, ${message}`;
        return {
          what: Runs.kind,
          cause,
          from: Date.parse(run.metadata.creationTimestamp),
          to: Date.parse(finishedAt),
        };
      });
  }

  async #increment(client: Client): Promise<void> {
    const { increments, reads } = this.history;
    const atLeast = Math.max(0, ...increments.slice(-10).map(({ value }) => value));
    const counter = await client.get(ConfigMaps, COUNTER);
    const { value } = stateOf(counter);
    reads.push({ value, atLeast });
    try {
      increments.push(
        stateOf(
          await client.update(ConfigMaps, { ...counter, data: { value: String(value + 1) } }),
        ),
      );
    } catch (error) {
      if (!isApiError(error, "Conflict")) this.history.unknown++;
      throw error;
    }
  }

  async #countCopies(): Promise<void> {
    // An engine that is down runs nothing.
    const found = await Promise.allSettled(
      this.#sites.map(({ docker }) =>
        docker.containers("--filter", "label=orchctl.dev/task=single"),
      ),
    );
    this.history.mostCopies = Math.max(
      this.history.mostCopies,
      found.flatMap((each) => (each.status === "fulfilled" ? each.value : [])).length,
    );
  }
}
