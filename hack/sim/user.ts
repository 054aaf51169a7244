import type { Client } from "../../api/client/client.ts";
import { startRun } from "../../api/client/start-run.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { Deployments } from "../../api/objects/deployment.ts";
import { type ApiObject, controllerOf } from "../../api/objects/meta.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import type { Step } from "../../api/objects/pipeline/spec.ts";
import { hasEnded, Runs } from "../../api/objects/run.ts";
import { evictionPatch, restartPatch, stopPatch, Tasks } from "../../api/objects/task.ts";
import type { TaskSpec } from "../../api/objects/task/spec.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import type { Invariants } from "./invariants.ts";
import type { FaultInjector } from "./fault-injector.ts";

/** Services stay small, so that whatever is asked for can fit in the end. */
export const SERVICE = {
  image: "simulated",
  restartPolicy: "Always",
  resources: { requests: { cpu: "100m" } },
  readinessProbe: { tcpSocket: { port: 80 }, periodSeconds: 1 },
  livenessProbe: { tcpSocket: { port: 80 }, periodSeconds: 2 },
} as const;

/** It is called `db` whatever its kind. */
const DATABASE: TaskSpec = {
  ...SERVICE,
  volumes: [{ name: "data", hostPath: { path: "/" } }],
  volumeMounts: [{ name: "data", mountPath: "/data" }],
};
const DB = { name: "db", namespace: "default" };

/** Someone who keeps changing their mind. Each call makes one change, which the server may refuse. */
export function user(
  client: Client,
  faults: FaultInjector,
  world: Pick<Invariants, "all">,
): () => Promise<unknown> {
  const number = (below: number): number => Math.floor(faults.random() * below);
  let made = 0;
  const fresh = (prefix: string): { name: string; namespace: string } => ({
    name: `${prefix}${++made}`,
    namespace: "default",
  });
  const job = (): TaskSpec => ({
    image: "simulated",
    args: [String(number(1500)), faults.pick(["0", "0", "0", "1"])],
    resources: { requests: { cpu: faults.pick(["100m", "700m", "1100m"]) } },
    ...faults.pick<TaskSpec>([{}, {}, { retries: 1 }, { retries: 1, onNodeLoss: "Wait" }]),
  });
  const step = (_: unknown, i: number): Step => ({
    name: `s${i}`,
    ...job(),
    ...faults.pick<Partial<Step>>([
      {},
      {},
      { lock: "production" },
      { if: faults.pick(["true", "false"]) },
      { matrix: { SHARD: "${{ vars.SHARDS }}" } },
    ]),
    dependsOn:
      i === 0
        ? undefined
        : Array.from({ length: number(3) }, () => ({
            name: `s${number(i)}`,
            when: faults.pick(["Success", "Success", "Failure", "Any"] as const),
          })),
  });
  const withSome =
    <T extends ApiObject>(
      kind: Kind<T>,
      act: (object: T) => Promise<unknown>,
      fits: (object: T) => boolean = () => true,
    ) =>
    async (): Promise<unknown> => {
      const candidates = world.all(kind).filter(fits);
      return candidates.length === 0 ? undefined : act(faults.pick(candidates));
    };
  const patching = <T extends ApiObject>(
    kind: Kind<T>,
    patch: (object: T) => object,
    fits?: (object: T) => boolean,
  ): (() => Promise<unknown>) =>
    withSome(kind, (object) => client.patch(kind, object.metadata, patch(object)), fits);
  const deleting = (kind: Kind, fits?: (object: ApiObject) => boolean): (() => Promise<unknown>) =>
    withSome(
      kind,
      ({ metadata }) =>
        client.delete(kind, metadata, {
          propagationPolicy: faults.pick(["Background", "Foreground"] as const),
        }),
      fits,
    );
  const standalone = ({ metadata }: ApiObject): boolean => metadata.ownerReferences === undefined;
  const newPipeline = (): Promise<unknown> =>
    client.create(Pipelines, {
      metadata: fresh("p"),
      spec: {
        tasks: Array.from({ length: 2 + number(4) }, step),
        ...faults.pick([{}, { finally: [{ name: "last", ...job() }] }]),
        variables: { SHARDS: faults.pick(["[]", "[1]", "[1, 2]"]) },
        keepRuns: 2,
        ...faults.pick([
          {},
          { parallelism: 1 },
          { concurrencyPolicy: "Queue" },
          { concurrencyPolicy: "Replace" },
        ] as const),
      },
    });
  const few =
    (kind: Kind, most: number, make: () => Promise<unknown>) => async (): Promise<unknown> =>
      world.all(kind).filter(standalone).length < most && make();

  /** Deletes it, by force or not, and at once makes it again, as either kind. */
  const replaceDatabase = async (): Promise<unknown> => {
    const force = number(2) === 0;
    for (const kind of [Tasks, Deployments]) {
      await ignoreErrors(["NotFound"], client.delete(kind, DB, { force }));
    }
    const spec = number(2) === 0 ? DATABASE : { ...DATABASE, nodeName: "n1" };
    return number(2) === 0
      ? client.create(Tasks, { metadata: DB, spec })
      : client.create(Deployments, { metadata: DB, spec: { replicas: 1, template: { spec } } });
  };

  // Two changes at once could leave both kinds, and then one rightly waits for ever.
  let changing = false;
  const changeDatabase = async (): Promise<void> => {
    if (changing) return;
    changing = true;
    await replaceDatabase().finally(() => (changing = false));
  };

  const actions = [
    newPipeline,
    newPipeline,
    withSome(Pipelines, (pipeline) => startRun(client, pipeline, {})),
    // What the job of a step with `uses` does.
    withSome(
      Tasks,
      ({ metadata: { name, uid } }) =>
        withSome(Pipelines, (child) => startRun(client, child, { parent: { name, uid } }))(),
      (task) => controllerOf(task)?.kind === Runs.kind && task.status.phase === "Running",
    ),
    patching(Runs, stopPatch),
    patching(Runs, () => restartPatch(String(++made)), hasEnded),
    deleting(Pipelines),
    few(Tasks, 3, () =>
      client.create(Tasks, {
        metadata: fresh("t"),
        spec: faults.pick<TaskSpec>([job(), { ...SERVICE, onNodeLoss: "Wait" }]),
      }),
    ),
    patching(Tasks, () => ({ spec: { env: { V: String(++made) } } }), standalone),
    patching(Tasks, stopPatch, standalone),
    deleting(Tasks),
    few(Deployments, 2, () =>
      client.create(Deployments, {
        metadata: fresh("d"),
        spec: { replicas: 2, template: { spec: SERVICE }, stableHostnames: number(2) === 0 },
      }),
    ),
    patching(Deployments, ({ metadata }) => ({
      spec: {
        replicas: metadata.name === DB.name ? 1 : number(4),
        template: { spec: { env: { V: String(number(3)) } } },
      },
    })),
    patching(
      Tasks,
      (task) => evictionPatch(task, "drain"),
      ({ metadata }) => metadata.name.startsWith("d"),
    ),
    deleting(Deployments),
    changeDatabase,
    changeDatabase,
  ];
  return () => faults.pick(actions)();
}
