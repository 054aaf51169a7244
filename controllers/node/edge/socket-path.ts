import { closeSync, existsSync, openSync } from "node:fs";
import { join } from "node:path";
import { MAX_SOCKET_PATH } from "../../../system/sockets.ts";
import { EDGE_SOCKET } from "./protocol.ts";

/** Runs `use` with a path to the edge's socket that is short enough, however deep `folder` is. */
export async function withSocketPath<T>(
  folder: string,
  use: (path: string) => Promise<T>,
): Promise<T> {
  const path = join(folder, EDGE_SOCKET);
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH || !existsSync(folder)) return use(path);
  if (process.platform !== "linux") {
    throw new Error(`the path of ${folder} is too long for a socket; use a shorter --data-dir`);
  }
  const descriptor = openSync(folder, "r");
  try {
    return await use(`/proc/self/fd/${descriptor}/${EDGE_SOCKET}`);
  } finally {
    closeSync(descriptor);
  }
}
