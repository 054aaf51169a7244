import type { Client } from "../../api/client/client.ts";
import { Ingresses } from "../../api/objects/ingress.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Nodes } from "../../api/objects/node.ts";
import { Annotation, PUBLIC_INGRESS, SYSTEM_NAMESPACE } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import type { ServerOptions } from "./options.ts";

// A server's options that concern the whole cluster, written as objects for the nodes to see.

export async function applySettings(
  client: Client,
  { encryptNetwork, publicHost }: ServerOptions,
  serverId: string,
): Promise<void> {
  if (encryptNetwork !== undefined) await setEncryption(client, encryptNetwork);
  await setPublicHost(client, publicHost, serverId);
}

/** Nodes that join later get the setting at admission. */
async function setEncryption(client: Client, isOn: boolean): Promise<void> {
  const annotations = { [Annotation.encryptNetwork]: isOn ? "true" : null };
  await client.patch(Namespaces, { name: SYSTEM_NAMESPACE }, { metadata: { annotations } });
  for (const { metadata, spec } of (await client.list(Nodes)).items) {
    if ((spec?.encryption !== undefined) === isOn) continue;
    const patch = { spec: { encryption: isOn ? "WhenAllCan" : null } };
    await ignoreErrors(["NotFound"], client.patch(Nodes, metadata, patch));
  }
}

/** Without a host, it removes the Ingress only if this same server made it. */
async function setPublicHost(
  client: Client,
  host: string | undefined,
  serverId: string,
): Promise<void> {
  const existing = await ignoreErrors(["StorageReadError"], client.find(Ingresses, PUBLIC_INGRESS));
  if (host === undefined) {
    if (existing?.metadata.annotations?.[Annotation.publicHostOf] !== serverId) return;
    return ignoreErrors(["NotFound"], client.delete(Ingresses, existing.metadata));
  }
  const annotations = { [Annotation.publicHostOf]: serverId, [Annotation.acme]: "true" };
  const backend = { service: { name: "api", port: { name: "https" } } };
  const paths = [{ path: "/", pathType: "Prefix" as const, backend }];
  const wanted = {
    metadata: { ...PUBLIC_INGRESS, annotations },
    spec: { rules: [{ host, http: { paths } }] },
  };
  await (existing === undefined
    ? ignoreErrors(["AlreadyExists"], client.create(Ingresses, wanted))
    : client.patch(Ingresses, PUBLIC_INGRESS, wanted));
}
