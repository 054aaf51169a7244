import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import { join } from "node:path";
import { EDGE_SOCKET, EdgeRoute, type Greeting } from "../../controllers/node/edge/protocol.ts";
import { unsafeCast } from "../../system/json.ts";

/** The process id of a data folder's edge. Rejects if none is running. */
export async function edgePidOf({ dataDir }: { dataDir: string }): Promise<number> {
  const socketPath = join(dataDir, "agent", EDGE_SOCKET);
  const request = get({ socketPath, path: EdgeRoute.events, agent: false });
  const [events] = unsafeCast<[IncomingMessage]>(await once(request, "response"));
  const [line] = unsafeCast<[Buffer]>(await once(events, "data"));
  events.destroy();
  return unsafeCast<Greeting>(JSON.parse(line.toString())).pid;
}
