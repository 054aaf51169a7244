import { hostsOf, Ingresses } from "../objects/ingress.ts";
import { PUBLIC_INGRESS } from "../objects/well-known.ts";
import { ignoreErrors } from "../wire/status.ts";
import type { Client } from "./client.ts";

/** The origin at which others open the dashboard: the cluster's public host, or else `server`. */
export async function dashboardOrigin(client: Client, server: string): Promise<string> {
  const ingress = await ignoreErrors(["StorageReadError"], client.find(Ingresses, PUBLIC_INGRESS));
  const [host] = ingress === undefined ? [] : hostsOf(ingress);
  return host === undefined ? server : `https://${host}`;
}
