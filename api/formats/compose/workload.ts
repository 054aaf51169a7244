import { DaemonSets } from "../../objects/daemon-set.ts";
import { type Deployment, Deployments } from "../../objects/deployment.ts";
import { Tasks } from "../../objects/task.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import { millis } from "../../schema/units.ts";
import { mapValues, getOwn } from "../../../system/json.ts";
import { builtAs, type Manifest, unlessEmpty } from "../manifest.ts";
import { containerOf, probeOf } from "./container.ts";
import { dependenciesOf, type WorkloadLifecycle } from "./lifecycle.ts";
import { type Mount, mountsOf } from "./mounts.ts";
import { networkOf } from "./network.ts";
import { requirementsOf } from "./placement.ts";
import type { Project, ComposeService } from "./project.ts";
import type { ServiceFields } from "./service-schema.ts";
import type { Backing, Stores } from "./stores.ts";

export interface ServicePlan {
  project: Project;
  stores: Stores;
  lives: ReadonlyMap<string, WorkloadLifecycle>;
}

/** The labels of a service's tasks. */
export function selectorOf(
  { objectName }: ComposeService,
  { labels }: Project,
): Record<string, string> {
  return { ...labels, [Label.service]: objectName };
}

export function workloadOf(
  service: ComposeService,
  lifecycle: WorkloadLifecycle,
  plan: ServicePlan,
): Manifest {
  const { project, stores } = plan;
  const { objectName: name, fields } = service;
  const mounts = mountsOf(service, project, stores);
  const anonymous = (mount: Mount): Backing | undefined => {
    if (lifecycle.kind === "Task") {
      return stores.newVolume(`${name}-${mount.name}`, true, mount.location);
    }
    return lifecycle.kind === "DaemonSet" ? { emptyDir: {} } : undefined;
  };
  const volumes = mounts.flatMap((mount) => {
    const backing = mount.backing ?? anonymous(mount);
    return backing === undefined ? [] : [{ name: mount.name, ...backing }];
  });
  const spec = { ...specOf(service, lifecycle, mounts, plan), volumes: unlessEmpty(volumes) };
  const labels = selectorOf(service, project);
  const annotations = unlessEmpty(
    mapValues(fields.get("annotations") ?? {}, (value) => value ?? ""),
  );
  const locate = locator(service, mounts);

  if (lifecycle.kind === "Task") {
    const ends = lifecycle.awaited || lifecycle.restart.restartPolicy === "Never";
    const notes = ends ? annotations : { ...annotations, [Annotation.mayServe]: "true" };
    return builtAs(Tasks, { metadata: { name, labels, annotations: notes }, spec }, locate);
  }
  const metadata = { name, labels };
  const template = { metadata: { labels, annotations }, spec };
  if (lifecycle.kind === "DaemonSet") {
    const maxUnavailable = fields.get("deploy")?.update_config?.parallelism || undefined;
    return builtAs(DaemonSets, { metadata, spec: { template, maxUnavailable } }, locate);
  }
  const slotVolumes = mounts.flatMap((mount) =>
    mount.backing === undefined ? [{ name: mount.name, copyFromImage: true }] : [],
  );
  const rollout = { replicas: lifecycle.replicas, strategy: strategyOf(service) };
  return builtAs(
    Deployments,
    { metadata, spec: { ...rollout, slotVolumes: unlessEmpty(slotVolumes), template } },
    locate,
  );
}

function specOf(
  service: ComposeService,
  lifecycle: WorkloadLifecycle,
  mounts: Mount[],
  { project, lives }: ServicePlan,
): TaskSpec {
  const grace = service.fields.get("stop_grace_period");
  const { machine } = project.loader.context;
  return {
    ...containerOf(service, project),
    ...networkOf(service, project),
    ...lifecycle.restart,
    readinessProbe: probeOf(service),
    terminationGracePeriodSeconds: grace === undefined ? undefined : millis(grace) / 1000,
    dependsOn: unlessEmpty(dependenciesOf(service, project, lives)),
    nodeSelector: mounts.some(({ local }) => local) ? { [Label.machine]: machine } : undefined,
    nodeRequirements: unlessEmpty(requirementsOf(service)),
    volumeMounts: unlessEmpty(
      mounts.map(({ name, mountPath, subPath, readOnly }) => ({
        name,
        mountPath,
        subPath,
        readOnly,
      })),
    ),
  };
}

/** Compose stops a container before it starts the next, which a database's files rely on. */
function strategyOf({ fields }: ComposeService): Deployment["spec"]["strategy"] {
  const update = fields.get("deploy")?.update_config;
  if (update === undefined) return { type: "Recreate" };
  const pace = update.parallelism === 0 ? "100%" : (update.parallelism ?? 1);
  return {
    rollingUpdate:
      update.order === "start-first"
        ? { maxSurge: pace, maxUnavailable: 0 }
        : { maxSurge: 0, maxUnavailable: pace },
  };
}

/** The fields of a service that each field of a task's spec may come from. */
const ORIGINS: Record<string, (keyof ServiceFields)[]> = {
  image: ["image"],
  command: ["entrypoint"],
  args: ["command"],
  env: ["environment", "env_file"],
  ports: ["ports"],
  cpu: ["cpus", "deploy"],
  memory: ["mem_limit", "mem_reservation", "deploy"],
  replicas: ["scale", "deploy"],
  readinessProbe: ["healthcheck"],
  stopSignal: ["stop_signal"],
  hostNetwork: ["network_mode"],
  privileged: ["privileged"],
  add: ["cap_add"],
  drop: ["cap_drop"],
  annotations: ["annotations"],
};

function locator({ fields }: ComposeService, mounts: readonly Mount[]): Manifest["locate"] {
  return (path) => {
    const at = path.findIndex((step) => step === "volumes" || step === "volumeMounts");
    const backed = path[at] === "volumes" ? mounts.filter(({ backing }) => backing) : mounts;
    const mount = at < 0 ? undefined : backed[Number(path[at + 1])];
    const [origin] = path
      .flatMap((step) => getOwn(ORIGINS, String(step)) ?? [])
      .flatMap((field) => fields.last(field) ?? []);
    return (mount ?? origin ?? fields).location.locate();
  };
}
