import { Client } from "../../api/client/client.ts";
import { dashboardOrigin } from "../../api/client/dashboard-url.ts";
import { DEFAULT_NAMESPACE } from "../../api/objects/well-known.ts";
import type { Pages } from "../../api/server/https/listener.ts";
import type { ApiServer } from "../../api/server/server.ts";
import type { LinkTo } from "../../controllers/cluster/notifier/notifiers.ts";
import { isDashboardPath } from "../../dashboard/protocol.ts";
import { formatRoute, routeToObject } from "../../dashboard/route.ts";
import type { DashboardHandler } from "../../dashboard/server/handler.ts";
import { messageOf } from "../../system/errors.ts";
import { onAbort } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";

/** The dashboard on the server's own port. Its code is loaded when it is first asked for. */
export function dashboardPages(server: ApiServer, log: Logger, signal: AbortSignal): Pages {
  let loading: Promise<DashboardHandler> | undefined;
  const onError = (error: unknown): void =>
    log.error({ error: messageOf(error) }, "a request to the dashboard failed");
  async function load(): Promise<DashboardHandler> {
    const { DashboardHandler: Handler } = await import("../../dashboard/server/handler.ts");
    const { SharedAuth } = await import("../../dashboard/server/shared-auth.ts");
    const auth = new SharedAuth(
      server.sessions,
      (secret) => new Client(server.sessionTransport(secret)),
    );
    const handler = new Handler({ namespace: DEFAULT_NAMESPACE, auth, onError });
    onAbort(signal, () => handler.close());
    return handler;
  }
  return {
    has: isDashboardPath,
    answer(request, response, onAuthenticated) {
      (loading ??= load())
        .then((handler) => handler.handle(request, response, signal, onAuthenticated))
        .catch((error: unknown) => {
          onError(error);
          response.destroy();
        });
    },
  };
}

/** `server` is where the dashboard is unless the cluster has a public host. */
export function dashboardLinks(client: Client, server: string): LinkTo {
  return async ({ kind, name, namespace }) => {
    const route = routeToObject(namespace, kind, name) ?? { namespace, section: "overview" };
    return `${await dashboardOrigin(client, server)}/#${formatRoute(route)}`;
  };
}
