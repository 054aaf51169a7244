import { portName } from "../../../api/objects/claims.ts";
import type { ReservedPort } from "../../../api/objects/node.ts";
import type { ServiceRoute } from "./endpoint-cache.ts";
import { listeningPorts } from "./listeners.ts";

/**
 * Takes from the routes the node ports that something else has here, since a rule would take a port's
 * traffic from whatever listens there, be it sshd or our own API. `proxied` are the ports on which the
 * agent itself listens for these routes.
 */
export async function aroundListeners(
  routes: readonly ServiceRoute[],
  ownPorts: readonly ReservedPort[],
  proxied: readonly number[],
): Promise<{ usable: ServiceRoute[]; inUse: ReservedPort[] }> {
  const listening = routes.some(({ nodePorts }) => nodePorts.length > 0)
    ? await listeningPorts()
    : new Set<string>();
  for (const port of proxied) listening.delete(portName(port));
  const own = new Set(
    ownPorts
      .filter(({ idle }) => idle !== true)
      .map(({ port, protocol }) => portName(port, protocol)),
  );
  const inUse: ReservedPort[] = [];
  const usable = routes.map((route) => {
    const protocol = route.protocol === "udp" ? "UDP" : "TCP";
    const nodePorts = route.nodePorts.filter((port) => !own.has(portName(port, protocol)));
    const isInUse = (port: number): boolean => listening.has(portName(port, protocol));
    inUse.push(
      ...nodePorts.filter(isInUse).map((port) => ({ port, protocol, use: "Host" }) as const),
    );
    return { ...route, nodePorts: nodePorts.filter((port) => !isInUse(port)) };
  });
  return { usable, inUse };
}
