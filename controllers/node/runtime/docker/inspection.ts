import type Docker from "dockerode";
import { posix } from "node:path";
import type { Container } from "../../../../api/objects/task/container.ts";
import { untagged } from "../../../../api/objects/task/images.ts";
import type { PublishedPort } from "../../../../api/objects/task/status.ts";
import { getPath, itemsAt, numberAt } from "../../../../system/json.ts";
import type { LocalImage, RunningState } from "../../state/assignment.ts";
import { StartError } from "../runtime.ts";
import type { EngineRefusal } from "./engine.ts";

// Pure functions from what Docker says to what it means.

export function hasStarted({ State }: Docker.ContainerInspectInfo): boolean {
  return Date.parse(State.StartedAt) > 0;
}

/** Docker makes up the code 255 for a container that it finds dead when the machine has booted. */
export function exitCodeOf(
  { ExitCode, StartedAt, FinishedAt }: Docker.ContainerInspectInfo["State"],
  bootedAt: number,
): number | undefined {
  const spansBoot = Date.parse(StartedAt) < bootedAt && bootedAt < Date.parse(FinishedAt);
  return ExitCode === 255 && spansBoot ? undefined : ExitCode;
}

/** The container whose network this one shares, if any. */
export function joinedContainer({ HostConfig }: Docker.ContainerInspectInfo): string | undefined {
  return /^container:(.+)$/.exec(HostConfig.NetworkMode ?? "")?.[1];
}

export function runningStateOf(
  info: Docker.ContainerInspectInfo,
  { NetworkSettings }: Docker.ContainerInspectInfo,
): RunningState {
  const ports = Object.entries(NetworkSettings.Ports ?? {}).flatMap(([id, bindings]) => {
    const [port, protocol] = id.split("/");
    // Docker lists a port that is published on every address once for each family.
    return (bindings ?? [])
      .filter(({ HostIp }) => HostIp !== "::")
      .map(({ HostIp, HostPort }): PublishedPort => ({
        containerPort: Number(port),
        hostPort: Number(HostPort),
        hostIP: HostIp,
        protocol: protocol === "udp" ? "UDP" : "TCP",
      }));
  });
  const address = Object.values(NetworkSettings.Networks ?? {})
    .map(({ IPAddress }) => IPAddress)
    .find(Boolean);
  return {
    containerID: info.Id,
    startedAt: new Date(info.State.StartedAt).toISOString(),
    ...(address ? { address } : {}),
    ports: ports.length > 0 ? ports : undefined,
  };
}

export function executableNotFound(program: string, image: string | undefined): StartError {
  const message = `there is no executable "${program}" in image ${image}. Check the task's command.`;
  return new StartError("attempt", "ExecutableNotFound", message, { exitCode: 127 });
}

export function startErrorOf({ message }: EngineRefusal, { image }: Container): StartError {
  const [, program] = /exec: \\?"(.*?)\\?": .*(?:not found|no such file)/.exec(message) ?? [];
  if (program !== undefined) return executableNotFound(program, image);
  if (/port is already allocated|address already in use/.test(message)) {
    // Each version words this differently, but the host's address always comes first.
    const [, port] = /(?:\.\d+|\]|::):(\d+)/.exec(message) ?? [];
    return new StartError(
      "attempt",
      "PortInUse",
      `${port === undefined ? "its host port" : `port ${port}`} is in use on its node. Stop what holds it, or choose another hostPort.`,
    );
  }
  // Something that it needs was removed behind our back, and the next try makes it again.
  const passing = /No such image|network \S+ not found|cannot join network|No such container/.test(
    message,
  );
  return new StartError(
    passing ? "wait" : "attempt",
    "StartFailed",
    `Docker could not start it: ${message}`,
  );
}

export function pullRemedy(message: string): string {
  if (/toomanyrequests|too many requests|rate limit/i.test(message)) {
    return "The registry is limiting this node's pulls: wait, or log in to it for a higher limit.";
  }
  return /auth|denied/i.test(message)
    ? "Check its name, and the task's imagePullSecrets or, for Compose, your `docker login`."
    : "Check its name and tag, and that the node can reach the registry.";
}

export function localImageOf(
  info: Docker.ImageInspectInfo,
  name: string,
  isNamed: boolean,
): LocalImage {
  const repository = untagged(name);
  const digest = itemsAt(info, "RepoDigests")
    .map(String)
    .find((each) => `/${repository}`.endsWith(`/${each.split("@")[0]}`));
  return {
    id: info.Id,
    digest,
    reference: isNamed ? name : info.Id,
    healthcheck: parseHealthcheck(getPath(info, ["Config", "Healthcheck"])),
    volumes: Object.keys(getPath(info, ["Config", "Volumes"]) ?? {}).map((path) =>
      posix.resolve("/", path),
    ),
  };
}

/** Docker counts in nanoseconds, and zero stands for its default. */
function parseHealthcheck(check: unknown): LocalImage["healthcheck"] {
  const [form, ...words] = itemsAt(check, "Test").map(String);
  if ((form !== "CMD" && form !== "CMD-SHELL") || words.length === 0) return undefined;
  const seconds = (field: string): number => (numberAt(check, field) ?? 0) / 1e9;
  const probe = {
    exec: { command: form === "CMD" ? words : words.join(" ") },
    periodSeconds: seconds("Interval") || 30,
    timeoutSeconds: seconds("Timeout") || 30,
    failureThreshold: numberAt(check, "Retries") || 3,
  };
  return {
    probe,
    allowedSeconds: Math.ceil(
      seconds("StartPeriod") + probe.failureThreshold * probe.periodSeconds,
    ),
  };
}
