import type { Duplex } from "node:stream";
import { dial, Refused } from "../../../../system/dial.ts";
import type { RunningState } from "../../state/assignment.ts";
import { RuntimeDown } from "../actions.ts";
import type { ContainerRef } from "../runtime.ts";
import { containerName } from "./container-config.ts";
import type { DockerOptions } from "./containers.ts";
import { confirmProxied, connectFromInside } from "./streams.ts";

/** Straight to its address if that can be reached, else through a published port, else from inside. */
export async function connectTo(
  { engine, clock, attach }: DockerOptions,
  ref: ContainerRef,
  { address, ports = [] }: RunningState,
  port: number,
  signal: AbortSignal,
): Promise<Duplex> {
  // With no engine to ask, the address is the only way that there can be.
  const { reachable } = await attach(ref.task).catch((error: unknown) =>
    error instanceof RuntimeDown ? { reachable: true } : Promise.reject(error),
  );
  if (reachable) {
    return dial({ host: ref.task.spec.hostNetwork ? "localhost" : (address ?? ""), port }, signal);
  }
  const published = ports.find((each) => each.containerPort === port && each.protocol === "TCP");
  const host =
    published?.hostIP === undefined || published.hostIP === "0.0.0.0"
      ? "127.0.0.1"
      : published.hostIP;
  const proxied =
    published &&
    (await dial({ host, port: published.hostPort }, signal).catch((error: unknown) =>
      error instanceof Refused ? undefined : Promise.reject(error),
    ));
  if (proxied === undefined) {
    return connectFromInside(engine, clock, containerName(ref), port, signal);
  }
  await confirmProxied(proxied, clock, signal);
  return proxied;
}
