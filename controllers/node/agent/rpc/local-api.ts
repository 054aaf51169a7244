import { once } from "node:events";
import { rm } from "node:fs/promises";
import type { ReservedPort } from "../../../../api/objects/node.ts";
import type { Runnable } from "../../../../system/lifetime.ts";
import { MAX_SOCKET_PATH } from "../../../../system/sockets.ts";
import type { AgentContext } from "../context.ts";
import type { NodeReads } from "./handler.ts";
import type { ApiRoute } from "./api-relay.ts";
import { serverOf, serveUntil } from "./pages.ts";

/** The node's reads on a Unix socket, for whoever can enter the agent's folder. */
export function localSocket(
  agent: AgentContext,
  reads: NodeReads,
  { api, ports }: { api: ApiRoute; ports: () => ReservedPort[] },
  path: string,
): Runnable {
  const json = (read: () => unknown) => async (): Promise<{ type: string; body: string }> => ({
    type: "application/json",
    body: JSON.stringify(await read()),
  });
  const server = serverOf({
    "/tasks": json(() => reads.tasks()),
    "/stats": json(() => reads.stats()),
    "/status": json(() => ({
      node: agent.node.name,
      connected: agent.connected(),
      servers: [api.server()],
      ca: api.ca,
      ports: ports(),
    })),
  });
  return async (signal) => {
    if (Buffer.byteLength(path) > MAX_SOCKET_PATH) {
      return agent.log.warn(
        { path },
        "the data folder's path is too long for a socket, so `orchctl agent status` will not work",
      );
    }
    await rm(path, { force: true });
    await once(server.listen(path), "listening");
    server.on("error", (error) =>
      agent.log.warn({ error: error.message }, "could not accept a connection"),
    );
    return serveUntil(server, signal);
  };
}
