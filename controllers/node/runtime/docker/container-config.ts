import type Docker from "dockerode";
import { portNumber, portsOf } from "../../../../api/objects/task/accessors.ts";
import { type Container, DEFAULT_PROTOCOL } from "../../../../api/objects/task/container.ts";
import { argvOf, PROBE_FIELDS } from "../../../../api/objects/task/probe.ts";
import type { TaskSpec } from "../../../../api/objects/task/spec.ts";
import { bytes, millicores } from "../../../../api/schema/units.ts";
import { unsafeCast } from "../../../../system/json.ts";
import { type ContainerRef, type Launch, LOG_KEPT_BYTES, type Mount } from "../runtime.ts";

// Pure functions from a task to what Docker's API wants.

export const DockerLabel = {
  agent: "orchctl.dev/agent",
  assignment: "orchctl.dev/assignment",
  task: "orchctl.dev/task",
  namespace: "orchctl.dev/namespace",
  uid: "orchctl.dev/task-uid",
  attempt: "orchctl.dev/attempt",
  /** On a network that successive steps of a Run share. */
  sandbox: "orchctl.dev/sandbox",
  /** On a network: what it was made as, so that it stays that across restarts. */
  plan: "orchctl.dev/plan",
} as const;

/** How a container that has a network of its own is connected. */
export interface Attachment {
  /** Absent for Docker's default bridge. */
  network?: string;
  /** Set if Docker is not to choose it. */
  address?: string;
  aliases: string[];
  dns: string[];
  dnsSearch: string[];
  /** Whether this machine can connect to containers' addresses. */
  reachable: boolean;
}

export function containerName({ task, attempt, role }: ContainerRef): string {
  const { name, uid } = task.metadata;
  return [
    "orchctl",
    name.slice(0, 100),
    uid.slice(0, 8),
    task.status.binding ?? 0,
    attempt,
    ...(role === undefined ? [] : [role]),
  ].join("-");
}

export function labelsOf(
  { key, task: { metadata }, attempt }: ContainerRef,
  agentId: string,
): Record<string, string> {
  return {
    [DockerLabel.agent]: agentId,
    [DockerLabel.assignment]: key,
    [DockerLabel.task]: metadata.name,
    [DockerLabel.namespace]: metadata.namespace ?? "",
    [DockerLabel.uid]: metadata.uid,
    [DockerLabel.attempt]: String(attempt),
  };
}

export function combine(...parts: Docker.ContainerCreateOptions[]): Docker.ContainerCreateOptions {
  return parts.reduce((all, part) => ({
    ...all,
    ...part,
    HostConfig: { ...all.HostConfig, ...part.HostConfig },
  }));
}

export function pauseConfig(image: string): Docker.ContainerCreateOptions {
  return {
    Image: image,
    Entrypoint: ["/pause"],
    User: "65535",
    StopSignal: "SIGKILL",
    HostConfig: { CapDrop: ["ALL"], ReadonlyRootfs: true, LogConfig: { Type: "none", Config: {} } },
  };
}

/** The ports that the prober connects to. */
function probedPorts(spec: TaskSpec): number[] {
  return PROBE_FIELDS.flatMap(
    (field) => portNumber(spec, (spec[field]?.httpGet ?? spec[field]?.tcpSocket)?.port ?? "") ?? [],
  );
}

export function networkConfig(
  spec: TaskSpec,
  attachment: Attachment,
  hosts: readonly string[],
): Docker.ContainerCreateOptions {
  const { network, address, aliases, dns, dnsSearch, reachable } = attachment;
  const names = {
    Dns: dns,
    DnsSearch: dnsSearch,
    // Only the agent says at once that a name under a search domain does not exist; Docker asks the outside.
    DnsOptions: [
      ...(dnsSearch.length === 0 ? [] : [dns.length > 0 ? "ndots:3" : "ndots:1"]),
      ...(spec.dnsConfig?.options ?? []),
    ],
    ExtraHosts: [
      ...hosts,
      ...(spec.hostAliases ?? []).flatMap(({ ip, hostnames }) =>
        hostnames.map((name) => `${name}:${ip}`),
      ),
    ],
  };
  if (spec.hostNetwork) return { HostConfig: { NetworkMode: "host", ...names } };

  const ports = portsOf(spec);
  // Where containers' addresses are out of reach, probes go through a port on loopback.
  const forProbes = (reachable ? [] : probedPorts(spec)).filter(
    (port) => !ports.some((each) => each.containerPort === port && each.hostPort !== undefined),
  );
  const all = [
    ...ports,
    ...Array.from(new Set(forProbes), (containerPort) => ({
      containerPort,
      hostPort: 0,
      hostIP: "127.0.0.1",
      protocol: "TCP",
    })),
  ];
  const exposed: Record<string, object> = {};
  const bindings: Record<string, Docker.PortBinding[]> = {};
  for (const { containerPort, hostPort, hostIP = "", protocol = DEFAULT_PROTOCOL } of all) {
    const id = `${containerPort}/${protocol.toLowerCase()}`;
    exposed[id] = {};
    if (hostPort !== undefined) {
      (bindings[id] ??= []).push({
        HostIp: hostIP,
        HostPort: hostPort === 0 ? "" : String(hostPort),
      });
    }
  }
  const endpoint = { Aliases: aliases, IPAMConfig: address ? { IPv4Address: address } : undefined };
  return {
    Hostname: spec.hostname,
    ExposedPorts: exposed,
    HostConfig: {
      NetworkMode: network,
      PortBindings: bindings,
      PublishAllPorts: spec.publishAllPorts,
      ...names,
    },
    NetworkingConfig:
      network === undefined ? undefined : { EndpointsConfig: { [network]: endpoint } },
  };
}

function userOf(
  { user, securityContext: { runAsUser, runAsGroup } = {} }: Container,
  imageUser: string,
): string | undefined {
  const [name, group] = (user ?? "").split(":");
  const who = runAsUser ?? (name || undefined);
  const withWhom = runAsGroup ?? group;
  return withWhom === undefined
    ? who?.toString()
    : `${who ?? (imageUser.split(":")[0] || 0)}:${withWhom}`;
}

export function processConfig(
  { ref, container, env, mounts }: Launch,
  context: { cpus: number; imageUser: string; hasSelinux: boolean; isPodman: boolean },
): Docker.ContainerCreateOptions {
  const {
    command,
    args,
    resources: { limits = {}, requests = {} } = {},
    securityContext: security = {},
  } = container;
  const workspace = (ref.task.spec.workspace ?? ref.task.spec.source)?.path;
  const memory = bytes(limits.memory) || undefined;
  return {
    Image: container.image,
    Entrypoint: command === undefined ? undefined : argvOf(command),
    Cmd: typeof command === "string" && args !== undefined ? ["sh", ...args] : args,
    Env: Object.entries(env).map(([name, value]) => `${name}=${value}`),
    WorkingDir: workingDirOf(container, workspace),
    User: userOf(container, context.imageUser),
    StopSignal: container.stopSignal,
    ...(ref.role === undefined && {
      OpenStdin: ref.task.spec.stdin,
      StdinOnce: ref.task.spec.stdin,
      Tty: ref.task.spec.tty,
    }),
    // The prober is the one authority on health, as the restart controller is on restarts.
    Healthcheck: { Test: ["NONE"] },
    HostConfig: {
      LogConfig: {
        Type: "json-file",
        Config: {
          "max-size": String(LOG_KEPT_BYTES / (context.isPodman ? 1 : 2)),
          "max-file": "3",
        },
      },
      Memory: memory,
      MemorySwap: memory,
      NanoCpus: Math.min(millicores(limits.cpu), context.cpus * 1000) * 1e6 || undefined,
      CpuShares:
        requests.cpu === undefined
          ? undefined
          : Math.max(2, Math.round(millicores(requests.cpu) * 1.024)),
      ReadonlyRootfs: security.readOnlyRootFilesystem,
      Privileged: security.privileged,
      CapAdd: security.capabilities?.add,
      CapDrop: security.capabilities?.drop,
      GroupAdd: security.supplementalGroups?.map(String),
      SecurityOpt: security.allowPrivilegeEscalation === false ? ["no-new-privileges"] : undefined,
      ...mountsConfig(mounts, context.hasSelinux),
    },
  };
}

export function workingDirOf(
  { workingDir }: Container,
  workspace: string | undefined,
): string | undefined {
  return workingDir === undefined || workingDir.startsWith("/")
    ? (workingDir ?? workspace)
    : `${workspace ?? ""}/${workingDir}`;
}

/** Only the older form, a text with colons, can ask for a label. The agent's own folders need one under SELinux. */
function mountsConfig(
  mounts: readonly Mount[],
  hasSelinux: boolean,
): Pick<Docker.HostConfig, "Mounts" | "Binds"> {
  const bindOf = (mount: Mount): string | undefined => {
    if (!("source" in mount) || `${mount.source}${mount.target}`.includes(":")) return undefined;
    const {
      source,
      target,
      readOnly,
      hostPath = { relabel: hasSelinux ? "Shared" : undefined },
    } = mount;
    return (
      hostPath.relabel &&
      `${source}:${target}:${readOnly ? "ro" : "rw"},${hostPath.relabel === "Shared" ? "z" : "Z"}`
    );
  };
  return {
    Binds: mounts.flatMap((mount) => bindOf(mount) ?? []),
    Mounts: mounts.filter((mount) => bindOf(mount) === undefined).map(mountConfig),
  };
}

function mountConfig(mount: Mount): Docker.MountSettings {
  const common = { Target: mount.target, ReadOnly: mount.readOnly };
  if ("source" in mount) return { Type: "bind", Source: mount.source, ...common };
  return unsafeCast<Docker.MountSettings>({
    Type: "tmpfs",
    TmpfsOptions: { SizeBytes: mount.tmpfsBytes, Mode: 0o1777 },
    ...common,
  });
}
