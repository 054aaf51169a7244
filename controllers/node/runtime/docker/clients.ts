import { readFile } from "node:fs/promises";
import type Docker from "dockerode";
import { isSystemError, unlessMissing } from "../../../../system/errors.ts";
import { parseSockets, SocketState } from "../../../../system/sockets.ts";

/** Whether anybody is connected to a port that a container listens on. Undefined if this machine cannot tell. */
export async function hasClients({
  Id,
  State,
}: Docker.ContainerInspectInfo): Promise<boolean | undefined> {
  const read = (file: string): Promise<string> => readFile(`/proc/${State.Pid}/${file}`, "latin1");
  try {
    // An engine in a virtual machine numbers its processes differently.
    if (!(await read("cgroup")).includes(Id)) return undefined;
    const tables = [await read("net/tcp"), (await unlessMissing(read("net/tcp6"))) ?? ""];
    const sockets = tables.flatMap(parseSockets);
    const served = new Set(
      sockets.filter(({ state }) => state === SocketState.listening).map(({ port }) => port),
    );
    return sockets.some(
      ({ port, state }) =>
        served.has(port) && state !== SocketState.listening && state !== SocketState.timeWait,
    );
  } catch (error) {
    if (isSystemError(error)) return undefined;
    throw error;
  }
}
