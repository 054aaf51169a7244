import { getOwn } from "../../../system/json.ts";
import { bytes, millicores } from "../../schema/units.ts";
import { type Container, DEFAULT_PROTOCOL, type Port } from "./container.ts";
import { clusterImageOf } from "./images.ts";
import { SOURCE_STEP, SourceArtifact } from "./job.ts";
import { type DataSource, type Reference, referencesIn } from "./references.ts";
import { type Dependency, TASK_DEFAULTS, type TaskSpec } from "./spec.ts";

// What a Task's spec means once its defaults are applied.

export type RuntimeName = "docker" | "process" | "builder" | "job";

export function runtimeOf(spec: TaskSpec): RuntimeName {
  if (spec.imageJob !== undefined) return "builder";
  if (spec.job !== undefined) return "job";
  return spec.image === undefined ? "process" : "docker";
}

/** It has nothing to run, as an approval by itself has. */
export function isGate(spec: TaskSpec): boolean {
  return runtimeOf(spec) === "process" && spec.command === undefined;
}

export function containersOf(spec: TaskSpec): Container[] {
  return [spec, ...(spec.initContainers ?? []), ...(spec.sidecars ?? [])];
}

export function imagesOf(spec: TaskSpec): string[] {
  return Array.from(new Set(containersOf(spec).flatMap(({ image }) => image ?? [])));
}

/** The names of the Image objects that it runs. */
export function clusterImagesOf(spec: TaskSpec): string[] {
  return [...imagesOf(spec), spec.imageJob?.push?.image].flatMap(
    (image) => clusterImageOf(image) ?? [],
  );
}

export function portsOf(spec: TaskSpec): Port[] {
  return [spec, ...(spec.sidecars ?? [])].flatMap((container) => container.ports ?? []);
}

export function portNumber(spec: TaskSpec, port: number | string): number | undefined {
  return typeof port === "number"
    ? port
    : portsOf(spec).find(({ name }) => name === port)?.containerPort;
}

export function usesHostNetwork(spec: TaskSpec): boolean {
  return runtimeOf(spec) === "process" || spec.hostNetwork === true;
}

export function dependenciesOf(spec: TaskSpec): Dependency[] {
  return (spec.dependsOn ?? []).map((entry) =>
    typeof entry === "string" ? { name: entry } : entry,
  );
}

/** The names of the objects that one dependency stands for. */
export function namesIn({ name, copies }: Dependency): string[] {
  return copies === undefined ? [name] : Array.from({ length: copies }, (_, i) => `${name}.${i}`);
}

export function pullSecretsOf(spec: TaskSpec): string[] {
  return (spec.imagePullSecrets ?? []).map((entry) =>
    typeof entry === "string" ? entry : entry.name,
  );
}

/** The names of the Volume objects that it uses. */
export function volumesOf(spec: TaskSpec): string[] {
  return [spec.workspace?.volume, ...(spec.volumes ?? []).map(({ volume }) => volume?.name)].filter(
    (name) => name !== undefined,
  );
}

export function referencesOf(spec: TaskSpec): Reference[] {
  return containersOf(spec).flatMap(({ env }) => Object.values(env ?? {}).flatMap(referencesIn));
}

/** What it fetches, and the artifacts of its Run's checkout. */
export function artifactsWantedBy({
  fetch = [],
  source,
}: TaskSpec): { from: string; name: string }[] {
  const ofSource = source === undefined ? [] : Object.values(SourceArtifact);
  return [...fetch, ...ofSource.map((name) => ({ from: SOURCE_STEP, name }))];
}

export interface DataRef {
  source: DataSource;
  name: string;
  optional: boolean;
}

/** The Secrets and ConfigMaps that its containers see, by the names in its spec. */
export function dataOf(spec: TaskSpec): DataRef[] {
  const found = new Map<string, DataRef>();
  const note = (source: DataSource, name: string | undefined, optional: boolean = false): void => {
    if (name === undefined) return;
    const key = `${source}/${name}`;
    found.set(key, { source, name, optional: optional && found.get(key)?.optional !== false });
  };
  for (const reference of referencesOf(spec)) {
    if ("name" in reference) note(reference.source, reference.name, reference.optional);
  }
  for (const { secretRef, configMapRef } of containersOf(spec).flatMap(
    ({ envFrom }) => envFrom ?? [],
  )) {
    note("secrets", secretRef?.name, secretRef?.optional);
    note("config", configMapRef?.name, configMapRef?.optional);
  }
  for (const { secret, configMap } of spec.volumes ?? []) {
    note("secrets", secret?.secretName, secret?.optional);
    note("config", configMap?.name, configMap?.optional);
  }
  return Array.from(found.values());
}

/** The name of the object that is really read for a Secret or ConfigMap that the spec names. */
export function storedNameOf(spec: TaskSpec, source: DataSource, name: string): string {
  return getOwn(spec.frozenConfig, `${source}/${name}`) ?? name;
}

export function graceMsOf(spec: TaskSpec): number {
  return (spec.terminationGracePeriodSeconds ?? TASK_DEFAULTS.terminationGracePeriodSeconds) * 1000;
}

/** Thousandths of a core, and bytes. */
export interface Amounts {
  cpu: number;
  memory: number;
  disk: number;
}

/** What it holds on a node. Init containers run alone, so only the largest counts. */
export function requestsOf(spec: TaskSpec): Amounts {
  const total = (name: keyof Amounts, parse: (quantity: string | undefined) => number): number => {
    const of = ({ resources }: Container): number =>
      parse(resources?.requests?.[name] ?? resources?.limits?.[name]);
    return Math.max(
      (spec.sidecars ?? []).reduce((sum, sidecar) => sum + of(sidecar), of(spec)),
      ...(spec.initContainers ?? []).map(of),
    );
  };
  return {
    cpu: total("cpu", millicores),
    memory: total("memory", bytes),
    disk: total("disk", bytes),
  };
}

/** The node's ports that it takes, each as `PROTOCOL/PORT/ADDRESS` with an empty address for all. */
export function hostPortsOf(spec: TaskSpec): string[] {
  return portsOf(spec).flatMap(
    ({ containerPort, hostPort, hostIP = "", protocol = DEFAULT_PROTOCOL }) => {
      const taken = usesHostNetwork(spec) ? containerPort : hostPort;
      return taken ? [`${protocol}/${taken}/${hostIP === "0.0.0.0" ? "" : hostIP}`] : [];
    },
  );
}

export type When = NonNullable<Dependency["when"]>;

export function conditionOfDependency({ kind, when }: Dependency): When {
  return when ?? TASK_DEFAULTS.when[kind ?? "Task"];
}

export function backoffOf(spec: TaskSpec): Required<NonNullable<TaskSpec["backoff"]>> {
  return { ...TASK_DEFAULTS.backoff, ...spec.backoff };
}

export function cleanupOf(spec: TaskSpec): boolean | string {
  return spec.cleanup ?? TASK_DEFAULTS.cleanup;
}

/** The spec without its waits for tasks to complete, which have been met once already or by other means. */
export function withoutOneShots<Spec extends TaskSpec>(spec: Spec): Spec {
  const dependsOn = spec.dependsOn?.filter(
    (entry) => typeof entry !== "string" && conditionOfDependency(entry) !== "Success",
  );
  return { ...spec, dependsOn: dependsOn?.length ? dependsOn : undefined };
}
