import { DaemonSets } from "../../objects/daemon-set.ts";
import { type Deployment, Deployments } from "../../objects/deployment.ts";
import { Tasks } from "../../objects/task.ts";
import type { AuxContainer, Container } from "../../objects/task/container.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import { millis } from "../../schema/units.ts";
import { mapValues, getOwn } from "../../../system/json.ts";
import { builtAs, type Manifest, unlessEmpty } from "../manifest.ts";
import { slug } from "../names.ts";
import { Builds } from "./builds.ts";
import { containerOf, healthDeadlineOf, probeOf, usesImageHealthcheck } from "./container.ts";
import { awaitedByVerification, dependenciesOf, type WorkloadLifecycle } from "./lifecycle.ts";
import { type Mount, mountsOf } from "./mounts.ts";
import { networkOf } from "./network.ts";
import { requirementsOf } from "./placement.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";
import { withValuesInSecret } from "./secret-values.ts";
import type { ServiceFields } from "./service-schema.ts";
import { taskSettingsOf } from "./settings.ts";
import { EXTENSION } from "./shapes.ts";
import type { Backing, Stores } from "./stores.ts";

export interface ServicePlan {
  project: Project;
  stores: Stores;
  builds: Builds;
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
  const ownMounts = mountsOf(service, project, stores);
  const sidecars = service.sidecars.map((sidecar) => sidecarOf(sidecar, plan));
  const mounts = [...ownMounts, ...sidecars.flatMap((sidecar) => sidecar.mounts)];
  const anonymous = (mount: Mount): Backing | undefined => {
    if (lifecycle.kind === "Task") {
      return stores.newVolume(`${name}-${mount.name}`, { copyFromImage: true }, mount.location);
    }
    return lifecycle.kind === "DaemonSet" ? { emptyDir: {} } : undefined;
  };
  const volumes = mounts.flatMap((mount) => {
    const backing = mount.backing ?? anonymous(mount);
    return backing === undefined ? [] : [{ name: mount.name, ...backing }];
  });
  const { isRelease = false, machine } = project.loader.context;
  const plain = {
    ...specOf(service, lifecycle, plan),
    nodeSelector: mounts.some(({ local }) => local) ? { [Label.machine]: machine } : undefined,
    volumeMounts: volumeMountsOf(ownMounts),
    volumes: unlessEmpty(volumes),
    sidecars: unlessEmpty(sidecars.map(({ container }) => container)),
  };
  const spec = isRelease ? withValuesInSecret(plain, service, stores) : plain;
  const imageHealthcheck = usesImageHealthcheck(service) && (isRelease || lifecycle.needsHealth);
  const labels = selectorOf(service, project);
  const annotations = unlessEmpty(
    mapValues(fields.get("annotations") ?? {}, (value) => value ?? ""),
  );
  const locate = locator(service, mounts);

  if (lifecycle.kind === "Task") {
    const ends = lifecycle.awaited || lifecycle.restart.restartPolicy === "Never";
    const notes = {
      ...annotations,
      ...(!ends && { [Annotation.mayServe]: "true" }),
      ...(fields.get(EXTENSION)?.verify && { [Annotation.verify]: "true" }),
    };
    const ofTask = {
      ...spec,
      imageHealthcheck: (imageHealthcheck && lifecycle.needsHealth) || undefined,
    };
    return builtAs(
      Tasks,
      { metadata: { name, labels, annotations: unlessEmpty(notes) }, spec: ofTask },
      locate,
    );
  }
  const health = isRelease
    ? { imageHealthcheck, progressDeadline: healthDeadlineOf(service, spec.readinessProbe) }
    : { imageHealthcheck: imageHealthcheck || undefined };
  const metadata = { name, labels };
  const template = { metadata: { labels, annotations }, spec };
  if (lifecycle.kind === "DaemonSet") {
    warnOfVolumes(mounts);
    const maxUnavailable = fields.get("deploy")?.update_config?.parallelism || undefined;
    return builtAs(DaemonSets, { metadata, spec: { ...health, template, maxUnavailable } }, locate);
  }
  const slotVolumes = mounts.flatMap((mount) =>
    mount.backing === undefined ? [{ name: mount.name, copyFromImage: true }] : [],
  );
  const rollout = {
    ...health,
    replicas: lifecycle.replicas,
    strategy: strategyOf(service, spec, isRelease),
  };
  return builtAs(
    Deployments,
    { metadata, spec: { ...rollout, slotVolumes: unlessEmpty(slotVolumes), template } },
    locate,
  );
}

/** Docker would give a global service a volume on each node. */
function warnOfVolumes(mounts: readonly Mount[]): void {
  for (const { location } of mounts.filter(({ backing }) => backing?.volume !== undefined)) {
    location.warn(
      "is on one node, so a global service cannot start on any other. For data on each node, bind an absolute path",
    );
  }
}

function specOf(
  service: ComposeService,
  lifecycle: WorkloadLifecycle,
  { project, lives, builds }: ServicePlan,
): TaskSpec {
  const grace = service.fields.get("stop_grace_period");
  return {
    ...containerOf(service, project, builds.referenceFor(service)),
    ...networkOf(service, project),
    ...taskSettingsOf(service),
    ...lifecycle.restart,
    readinessProbe: probeOf(service),
    terminationGracePeriodSeconds: grace === undefined ? undefined : millis(grace) / 1000,
    dependsOn: unlessEmpty([
      ...dependenciesOf(service, project, lives),
      ...awaitedByVerification(service, project, lives),
    ]),
    nodeRequirements: unlessEmpty(requirementsOf(service)),
  };
}

function volumeMountsOf(mounts: readonly Mount[]): Container["volumeMounts"] {
  return unlessEmpty(
    mounts.map(({ name, mountPath, subPath, readOnly }) => ({
      name,
      mountPath,
      subPath,
      readOnly,
    })),
  );
}

function sidecarOf(
  service: ComposeService,
  { project, stores, builds }: ServicePlan,
): { container: AuxContainer; mounts: Mount[] } {
  const name = slug(service.name, 30);
  const mounts = mountsOf(service, project, stores).map((mount) => ({
    ...mount,
    name: `${name}-${mount.name}`,
  }));
  const plain = {
    ...containerOf(service, project, builds.referenceFor(service)),
    volumeMounts: volumeMountsOf(mounts),
  };
  const container = project.loader.context.isRelease
    ? withValuesInSecret(plain, service, stores)
    : plain;
  return { container: { name, ...container, image: container.image ?? "" }, mounts };
}

/**
 * Compose stops a container before it starts the next. Under `deploy` a service starts first unless it
 * may listen on the host or hold a device, and the rollout controller itself stops first for host ports and storage.
 */
function strategyOf(
  { fields }: ComposeService,
  { hostNetwork, devices, gpus }: TaskSpec,
  isRelease: boolean,
): Deployment["spec"]["strategy"] {
  const update = fields.get("deploy")?.update_config;
  const isExclusive = hostNetwork === true || (devices ?? gpus) !== undefined;
  const usualOrder = isRelease && !isExclusive ? "start-first" : "stop-first";
  if (update === undefined) return usualOrder === "stop-first" ? { type: "Recreate" } : undefined;
  const pace = update.parallelism === 0 ? "100%" : (update.parallelism ?? 1);
  return {
    rollingUpdate:
      (update.order ?? usualOrder) === "start-first"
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
  devices: ["devices"],
  gpus: ["gpus", "deploy"],
  ulimits: ["ulimits"],
  nameservers: ["dns"],
  searches: ["dns_search"],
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
