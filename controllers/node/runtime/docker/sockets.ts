import { readFile } from "node:fs/promises";
import type Docker from "dockerode";
import { isSystemError, unlessMissing } from "../../../../system/errors.ts";
import { parseSockets, type SocketEntry } from "../../../../system/sockets.ts";

/** The TCP sockets of a container's network. Undefined if this machine cannot tell. */
export async function socketsOf({
  Id,
  State,
}: Docker.ContainerInspectInfo): Promise<SocketEntry[] | undefined> {
  const read = (file: string): Promise<string> => readFile(`/proc/${State.Pid}/${file}`, "latin1");
  try {
    // An engine in a virtual machine numbers its processes differently.
    if (!(await read("cgroup")).includes(Id)) return undefined;
    const tables = [await read("net/tcp"), (await unlessMissing(read("net/tcp6"))) ?? ""];
    return tables.flatMap(parseSockets);
  } catch (error) {
    if (isSystemError(error)) return undefined;
    throw error;
  }
}
