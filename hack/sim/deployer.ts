// A user who deploys one project again and again, and what has to hold of it in the end.

import { makeRelease } from "../../api/apply/make-release.ts";
import type { Client } from "../../api/client/client.ts";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import { isKind, type Kind } from "../../api/objects/definition.ts";
import { Deployments } from "../../api/objects/deployment.ts";
import { controllerOf } from "../../api/objects/meta.ts";
import { isOver, Releases, type ReleasedObject } from "../../api/objects/release.ts";
import { stopPatch, Tasks } from "../../api/objects/task.ts";
import type { TaskSpec } from "../../api/objects/task/spec.ts";
import { Annotation } from "../../api/objects/well-known.ts";
import { sameJson, unsafeCast } from "../../system/json.ts";
import type { FaultInjector } from "./fault-injector.ts";
import type { Invariants } from "./invariants.ts";
import { SERVICE } from "./user.ts";

type Cluster = Pick<Invariants, "all">;

/** How one version of the project behaves. A number stands for a change to that part. */
interface Version {
  config: number;
  web: number | "crashes";
  worker: number | "absent";
  migration: "passes" | "fails";
  check: "passes" | "fails";
}

const GOOD: Version = { config: 0, web: 0, worker: 0, migration: "passes", check: "passes" };
const MAX_QUEUED = 2;

function objectsOf({ config, web, worker, migration, check }: Version): ReleasedObject[] {
  const ours = (kind: Kind, name: string, spec: object, annotations = {}): ReleasedObject =>
    unsafeCast<ReleasedObject>({
      apiVersion: kind.apiVersion,
      kind: kind.kind,
      metadata: { name, annotations },
      spec,
    });
  const job = (result: string): TaskSpec => ({
    image: "simulated",
    args: ["400", result === "passes" ? "0" : "1"],
  });
  const service = (name: string, version: number | string, more: TaskSpec): ReleasedObject =>
    ours(Deployments, name, {
      replicas: 2,
      template: { spec: { ...SERVICE, ...more, env: { ...more.env, V: String(version) } } },
    });
  const settings = {
    apiVersion: "v1",
    kind: "ConfigMap",
    metadata: { name: "settings" },
    data: { value: String(config) },
  };
  return [
    settings,
    ours(Tasks, "migrate", { ...job(migration), env: { V: String(web) } }),
    service("web", web, {
      dependsOn: ["migrate"],
      env: { CONFIG: "${{ config.settings.value }}" },
      ...(web === "crashes" && { args: ["0", "1"] }),
    }),
    ...(worker === "absent" ? [] : [service("worker", worker, {})]),
    ours(Tasks, "check", job(check), { [Annotation.verify]: "true" }),
  ];
}

export function deploy(client: Client, version: Version = GOOD): Promise<unknown> {
  return makeRelease(client, { project: "app", namespace: "default", objects: objectsOf(version) });
}

/** Each call deploys, stops a Release or deletes a task, which the server may refuse. */
export function deployer(
  client: Client,
  faults: FaultInjector,
  cluster: Cluster,
): () => Promise<unknown> {
  return async () => {
    const going = cluster.all(Releases).filter((release) => !isOver(release));
    const replicas = cluster
      .all(Tasks)
      .filter((task) => controllerOf(task)?.kind === Deployments.kind);
    if (going.length < MAX_QUEUED) {
      const result = (): "passes" | "fails" => (faults.random() < 0.15 ? "fails" : "passes");
      return deploy(client, {
        config: faults.pick([0, 1]),
        web: faults.pick([0, 1, 2, 3, "crashes"] as const),
        worker: faults.pick([0, 0, 1, "absent"] as const),
        migration: result(),
        check: result(),
      });
    }
    if (faults.random() < 0.05) {
      const release = faults.pick(going);
      return client.patch(Releases, release.metadata, stopPatch(release));
    }
    if (replicas.length === 0 || faults.random() > 0.1) return undefined;
    return client.delete(Tasks, faults.pick(replicas).metadata);
  };
}

/** How the cluster still differs from one in which every Release has ended, and all is as the live one has it. */
export function unsettledReleases(cluster: Cluster): string[] {
  const releases = cluster.all(Releases);
  if (releases.length === 0) return [];
  const [live, ...others] = releases.filter(({ status }) => status.phase === "Live");
  const going = releases.filter((release) => !isOver(release));
  if (going.length > 0) return going.map(({ metadata }) => `${metadata.name} has not ended`);
  if (live === undefined || others.length > 0) return ["there is not exactly one live Release"];

  const configIn = (name: string | undefined): string | undefined =>
    cluster.all(ConfigMaps).find(({ metadata }) => metadata.name === name)?.data?.["value"];
  const config = configIn(`${live.metadata.name}-config-0`);
  const describe = (name: string | undefined, spec: TaskSpec, value: string | undefined): string =>
    `${name} ${spec.env?.["V"]} ${spec.env?.["CONFIG"] === undefined ? "" : value}`;
  const wanted = live.spec.objects.flatMap((object) =>
    isKind(Deployments, object)
      ? describe(object.metadata.name, object.spec.template.spec, config)
      : [],
  );
  const running = cluster
    .all(Tasks)
    .filter(({ status }) => status.phase === "Running")
    .map((task) =>
      describe(
        controllerOf(task)?.name,
        task.spec,
        configIn(Object.values(task.spec.frozenConfig ?? {})[0]),
      ),
    );
  const isWhole =
    configIn("settings") === config &&
    sameJson(running.toSorted(), [...wanted, ...wanted].toSorted());
  return isWhole ? [] : [`the project is not wholly ${live.metadata.name}: ${running.join(", ")}`];
}
