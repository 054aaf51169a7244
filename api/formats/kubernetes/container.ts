import type { Container } from "../../objects/task/container.ts";
import type { Probe } from "../../objects/task/probe.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { bytes } from "../../schema/units.ts";
import { withUsableCpu } from "../limits.ts";
import { unlessEmpty } from "../manifest.ts";
import type { FieldLocation, Written } from "../field-location.ts";
import { type Amounts, NVIDIA_GPU, type PodContainer, type PodProbe } from "./container-schema.ts";
import { envOf, type PodContext } from "./env.ts";
import type { PodSpec } from "./pod-schema.ts";
import { type Mountable, mountsOf } from "./volumes.ts";

export function containerOf(
  written: Written<PodContainer>,
  pod: PodSpec,
  volumes: ReadonlyMap<string, Mountable>,
  context: PodContext,
): Container {
  const { value: container } = written;
  const { image, imagePullPolicy, command = [], args = [], envFrom, ports, resources } = container;
  return {
    image,
    imagePullPolicy,
    command: unlessEmpty(command),
    args: unlessEmpty(args),
    expandArgs: [...command, ...args].some((word) => /\$[$(]/.test(word)) || undefined,
    workingDir: container.workingDir || undefined,
    env: unlessEmpty(envOf(written, pod, context)),
    envFrom,
    // To Kubernetes a hostPort of 0 is none, and to us it is any.
    ports: ports?.map((port) => ({
      ...port,
      name: port.name || undefined,
      hostPort: port.hostPort || undefined,
    })),
    resources: unlessEmpty({
      requests: amountsOf(resources?.requests),
      limits: amountsOf(
        withUsableCpu(resources?.limits ?? {}, written.location.at("resources", "limits")),
      ),
    }),
    volumeMounts: unlessEmpty(mountsOf(container, volumes)),
    securityContext: securityOf(container, pod),
    stopSignal: container.lifecycle?.stopSignal,
  };
}

function amountsOf({ cpu, memory, "ephemeral-storage": disk }: Amounts = {}):
  Record<string, string | undefined> | undefined {
  return unlessEmpty({ cpu, memory, disk });
}

/** Anyone can write a new volume here, so `fsGroup` need not own it. */
function securityOf(container: PodContainer, pod: PodSpec): Container["securityContext"] {
  const {
    runAsUser,
    runAsGroup,
    runAsNonRoot,
    supplementalGroups = [],
    fsGroup,
  } = pod.securityContext ?? {};
  return unlessEmpty({
    runAsUser,
    runAsGroup,
    runAsNonRoot,
    supplementalGroups: unlessEmpty(supplementalGroups.concat(fsGroup ?? [])),
    ...container.securityContext,
  });
}

/** What only the task as a whole has, and so only its main container can. */
export function hooksOf({ value: container, location }: Written<PodContainer>): TaskSpec {
  const { preStop } = container.lifecycle ?? {};
  return {
    startupProbe: probeOf(container.startupProbe, location.at("startupProbe")),
    readinessProbe: probeOf(container.readinessProbe, location.at("readinessProbe")),
    livenessProbe: probeOf(container.livenessProbe, location.at("livenessProbe")),
    lifecycle: preStop && { preStop },
    tty: container.tty || undefined,
    stdin: container.stdin || undefined,
    gpus: bytes(container.resources?.limits?.[NVIDIA_GPU]) || undefined,
  };
}

function probeOf(probe: PodProbe | undefined, location: FieldLocation): Probe | undefined {
  if (probe === undefined) return undefined;
  const { grpc, exec, httpGet, tcpSocket, ...timing } = probe;
  if (grpc !== undefined) location.at("grpc").warn("only checks that the port is open");
  return {
    exec,
    httpGet: httpGet && { ...httpGet, path: httpGet.path?.replace(/^\/?/, "/") },
    tcpSocket: grpc ? { port: grpc.port } : tcpSocket,
    // Zero stands for the default, and the defaults are the same.
    ...Object.fromEntries(Object.entries(timing).filter(([, value]) => value !== 0)),
  };
}
