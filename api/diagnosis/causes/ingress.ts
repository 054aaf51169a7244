import { type Backend, type Ingress, portOf } from "../../objects/ingress.ts";
import { conditionOf, keyOf, refInNamespace } from "../../objects/meta.ts";
import { Nodes } from "../../objects/node.ts";
import { Services } from "../../objects/service.ts";
import { didYouMean } from "../../schema/field-error.ts";
import { counted, type Finding, healthy, unhealthy } from "../finding.ts";
import type { Snapshot } from "../snapshot.ts";

function backendsOf({ spec: { defaultBackend, rules = [] } }: Ingress): Backend[] {
  return [
    ...rules.flatMap(({ http }) => http?.paths ?? []).map(({ backend }) => backend),
    ...(defaultBackend === undefined ? [] : [defaultBackend]),
  ];
}

/** Why one of its routes can lead nowhere, going by the snapshot's Services. */
export function deadEndOfIngress(ingress: Ingress, snapshot: Snapshot): string | undefined {
  if (!snapshot.shows(Services)) return undefined;
  return backendsOf(ingress).flatMap((backend) => deadEndOf(backend, snapshot) ?? [])[0];
}

export function examineIngress(ingress: Ingress, snapshot: Snapshot): Finding {
  const backends = backendsOf(ingress);
  const deadEnd = deadEndOfIngress(ingress, snapshot);
  if (deadEnd !== undefined) {
    return unhealthy("BackendMissing", deadEnd, { text: "Correct the backend, or the Service." });
  }

  const related = backends.flatMap(({ service: { name } }) => {
    const to = snapshot.find(Services, name);
    return to === undefined ? [] : [{ to, message: `routes to service ${name}` }];
  });
  // Only the nodes read its certificates, so only they can tell.
  const failing = snapshot
    .all(Nodes)
    .flatMap(({ status }) => conditionOf(status.conditions, "IngressReady") ?? [])
    .filter(({ status }) => status !== "True");
  const secrets = new Set(
    ingress.spec.tls?.map(({ secretName }) => keyOf(refInNamespace(ingress, secretName))),
  );
  const unusable = failing
    .flatMap(({ details }) => details?.certificates ?? [])
    .find(({ secret }) => secrets.has(secret));
  if (unusable !== undefined) {
    return unhealthy("CertificateUnusable", `cannot serve HTTPS: ${unusable.message}`, {
      text: "Make the Secret with `orchctl create secret tls`, or correct secretName.",
    });
  }
  const unattributed = failing.flatMap(({ message, details }) =>
    details === undefined ? (message ?? []) : [],
  );
  return {
    ...healthy("Routing", `has ${counted(backends.length, "route")}`),
    related,
    details: Array.from(new Set(unattributed), (message) => `A node reports: ${message}`),
  };
}

function deadEndOf(backend: Backend, snapshot: Snapshot): string | undefined {
  const { name, port } = backend.service;
  const service = snapshot.find(Services, name);
  const names = snapshot.all(Services).map(({ metadata }) => metadata.name);
  const routes = `routes to service ${name}, which`;
  if (service === undefined) return `${routes} does not exist${didYouMean(name, names)}`;
  if (service.spec.type === "ExternalName") return `${routes} is an ExternalName, and has no tasks`;
  return portOf(backend, service) === undefined
    ? `${routes} has no TCP port ${port.name ?? port.number}`
    : undefined;
}
