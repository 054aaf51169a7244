import type Docker from "dockerode";
import type { Container } from "../../../../api/objects/task/container.ts";
import type { PublishedPort } from "../../../../api/objects/task/status.ts";
import type { RunningState } from "../../state/assignment.ts";
import { StartError } from "../runtime.ts";
import type { EngineRefusal } from "./engine.ts";

// Pure functions from what Docker says to what it means.

export function hasStarted({ State }: Docker.ContainerInspectInfo): boolean {
  return Date.parse(State.StartedAt) > 0;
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
