import { getOwn } from "../../../system/json.ts";
import type { AuxContainer } from "../../objects/task/container.ts";
import { PROBE_FIELDS } from "../../objects/task/probe.ts";
import { sysctlProblem } from "../../objects/task/settings.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import type { Path } from "../../schema/field-error.ts";
import type { Location } from "../diagnostic.ts";
import { unlessEmpty } from "../manifest.ts";
import { itemsOf, type FieldLocation, type Written } from "../field-location.ts";
import { containerSchema, NVIDIA_GPU, type PodContainer } from "./container-schema.ts";
import { containerOf, hooksOf } from "./container.ts";
import type { PodContext } from "./env.ts";
import { placementOf } from "./placement.ts";
import type { PodSpec } from "./pod-schema.ts";
import { type Mountable, mountableOf, readableBy } from "./volumes.ts";

export interface ConvertedPod {
  spec: TaskSpec;
  /** Where a field of `spec` came from. */
  locate(path: Path): Location;
}

/** The first container is the task, and the others are its sidecars. */
export function convertPod(written: Written<PodSpec>, context: PodContext): ConvertedPod {
  const { value: pod, location } = written;
  const [main, ...others] = itemsOf(pod.containers, location.at("containers"));
  if (main === undefined) throw location.at("containers").refusal("must have a container");
  const early = itemsOf(pod.initContainers, location.at("initContainers"));
  const inits = early.filter(({ value }) => value.restartPolicy === undefined);
  const sidecars = [...early.filter((each) => !inits.includes(each)), ...others];
  const volumes = new Map<string, Mountable>();
  for (const volume of itemsOf(pod.volumes, location.at("volumes"))) {
    if (volumes.has(volume.value.name)) {
      throw volume.location.at("name").refusal(`"${volume.value.name}" is used twice`);
    }
    volumes.set(volume.value.name, mountableOf(volume, context.dataKeys));
  }
  reportAuxContainers(pod, early, others);
  reportIdentity(pod, location);

  const auxContainer = (each: Written<PodContainer>): AuxContainer => ({
    name: each.value.name,
    ...containerOf(each, pod, volumes, context),
    image: each.value.image,
  });
  const spec: TaskSpec = {
    ...containerOf(main, pod, volumes, context),
    ...hooksOf(main),
    initContainers: unlessEmpty(inits.map(auxContainer)),
    sidecars: unlessEmpty(sidecars.map(auxContainer)),
    volumes: unlessEmpty(
      Array.from(volumes.values())
        .flatMap((each) => each.volumes)
        .map((volume) => readableBy(pod.securityContext?.fsGroup, volume)),
    ),
    imagePullSecrets: pod.imagePullSecrets,
    restartPolicy: pod.restartPolicy ?? "Always",
    terminationGracePeriodSeconds: pod.terminationGracePeriodSeconds ?? 30,
    timeout: seconds(pod.activeDeadlineSeconds),
    hostNetwork: pod.hostNetwork || undefined,
    hostname: pod.hostname,
    hostAliases: pod.hostAliases,
    ...placementOf(written),
    ...settingsOf(written),
  };
  const locate = (path: Path): Location => {
    const [field = "", index, ...rest] = path;
    const group = getOwn({ sidecars, initContainers: inits }, String(field)) ?? [];
    const inMain = field !== "restartPolicy" && field in (containerSchema.properties ?? {});
    return (
      group[Number(index)]?.location.locate(rest) ??
      (inMain ? main.location : location).locate(path)
    );
  };
  return { spec, locate };
}

function settingsOf({ value: pod, location }: Written<PodSpec>): TaskSpec {
  const sysctls = itemsOf(
    pod.securityContext?.sysctls,
    location.at("securityContext", "sysctls"),
  ).flatMap((each) => {
    const problem = sysctlProblem(each.value.name, pod.hostNetwork === true);
    if (problem !== undefined) each.location.warn(`is not honoured: it ${problem}`);
    return problem === undefined ? [[each.value.name, each.value.value] as const] : [];
  });
  const options = pod.dnsConfig?.options?.map(({ name, value }) =>
    value ? `${name}:${value}` : name,
  );
  return {
    sysctls: unlessEmpty(Object.fromEntries(sysctls)),
    dnsConfig: unlessEmpty({ ...pod.dnsConfig, options }),
  };
}

export function seconds(count: number | undefined): string | undefined {
  return count === undefined ? undefined : `${count}s`;
}

function reportAuxContainers(
  pod: PodSpec,
  early: Written<PodContainer>[],
  others: Written<PodContainer>[],
): void {
  for (const { value, location } of [...early, ...others]) {
    const why = "is honoured only on a pod's first container";
    if (value.resources?.limits?.[NVIDIA_GPU]) {
      location.at("resources", "limits", NVIDIA_GPU).warn(why);
    }
    for (const field of [...PROBE_FIELDS, "tty", "stdin"] as const) {
      if (value[field]) location.at(field).warn(why);
    }
    if (value.lifecycle?.preStop) location.at("lifecycle", "preStop").warn(why);
  }
  const lastInit = early.findLastIndex(({ value }) => value.restartPolicy === undefined);
  for (const { value, location } of early.slice(0, Math.max(0, lastInit))) {
    if (value.restartPolicy) location.warn("starts only after the init containers that follow it");
  }
  for (const { location } of (pod.restartPolicy ?? "Always") === "Always" ? [] : others) {
    location.warnGravely(
      "would run as a sidecar: it is restarted if it exits, and stopped when the first container ends. Make it an init container, or put the one that ends last first",
    );
  }
}

function reportIdentity(pod: PodSpec, location: FieldLocation): void {
  const field = pod.serviceAccountName === undefined ? "serviceAccount" : "serviceAccountName";
  if ((pod[field] || "default") !== "default") {
    location.at(field).warn("is not honoured: no Kubernetes token is mounted");
  }
}
