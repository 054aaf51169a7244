import { type Backend as Wanted, portOf } from "../../../api/objects/ingress.ts";
import { speaksHttp2 } from "../../../api/objects/service.ts";
import { Annotation, SERVER_NAME } from "../../../api/objects/well-known.ts";
import { PUBLIC_HEADER } from "../../../api/wire/messages.ts";
import type { Address } from "../../../system/listen.ts";
import type { Backend } from "../ingress/config.ts";
import type { EndpointCache, Target } from "../network/endpoint-cache.ts";

export interface TargetAccess {
  /** Whether NetworkPolicies let the Ingress connect. */
  allows(target: Address): boolean;
  /** Where the edge has to connect to. Undefined for a task that is known not to be running. */
  addressOf(target: Target): Address | undefined;
}

/** What an Ingress's backend stands for just now. */
export function backendFor(
  namespace: string | undefined,
  wanted: Wanted,
  endpoints: EndpointCache,
  access: TargetAccess,
): Backend {
  const { name, port: written } = wanted.service;
  const service = endpoints.services.get({ namespace, name });
  const port = service && portOf(wanted, service);
  const protocol = port !== undefined && speaksHttp2(port) ? "http2" : "http1";
  const id = `${protocol} ${namespace}/${name}:${written.name ?? written.number}`;
  const without = (problem: string): Backend => ({
    id,
    protocol,
    targets: [],
    problem,
    holds: false,
  });
  if (service === undefined) return without("the Ingress names a service that does not exist");
  if (port === undefined) return without("the Ingress names a port that its service lacks");

  const ready = endpoints.readyTargetsOf(service, port);
  const allowed = ready.filter((target) => access.allows({ host: target.ip, port: target.port }));
  const isBlocked = ready.length > 0 && allowed.length === 0;
  return {
    id,
    protocol,
    targets: allowed.flatMap((target) => access.addressOf(target) ?? []),
    problem: isBlocked ? "a NetworkPolicy keeps the Ingress from the service" : undefined,
    holds: service.metadata.annotations?.[Annotation.holdRequests] === "true",
  };
}

/** The server that the agent itself is using, for `--public-host`. */
export function apiBackend(server: string, ca: string): Backend {
  const { hostname, port } = new URL(server);
  return {
    id: "api",
    protocol: "http1",
    targets: [{ host: hostname.replaceAll(/[[\]]/g, ""), port: Number(port || 443) }],
    problem: undefined,
    holds: true,
    api: { ca, serverName: SERVER_NAME, headers: [PUBLIC_HEADER, "true"] },
  };
}
