import { amending, Client } from "../api/client/client.ts";
import { NO_CLUSTER } from "../api/client/connect.ts";
import { HttpsTransport } from "../api/client/https-transport.ts";
import { type Access, findAccess } from "../api/client/kubeconfig.ts";
import { DEFAULT_NAMESPACE } from "../api/objects/well-known.ts";
import type { Transport } from "../api/wire/messages.ts";
import { failure } from "./exit.ts";
import type { ClusterFlags } from "./flags.ts";
import { awaitStartingServer } from "./daemon/start-marker.ts";
import { warn } from "./output/terminal.ts";

/** A cluster, and the namespace that a command works in. */
export interface Session {
  client: Client;
  namespace: string;
}

export interface RemoteSession extends Session {
  https: HttpsTransport;
}

export function clientOver(transport: Transport): Client {
  return new Client(amending(transport, (request) => ({ onWarning: warn, ...request })));
}

export async function openSession(flags: ClusterFlags): Promise<RemoteSession> {
  await awaitStartingServer(flags.kubeconfig);
  const access = findAccess(flags.kubeconfig);
  if (access === undefined) throw failure(NO_CLUSTER);
  return sessionWith(access, flags);
}

export function sessionWith(access: Access, flags: ClusterFlags): RemoteSession {
  const https = new HttpsTransport({ ...access, servers: flags.server ?? access.servers });
  return {
    https,
    client: clientOver(https),
    namespace: flags.namespace ?? access.namespace ?? DEFAULT_NAMESPACE,
  };
}
