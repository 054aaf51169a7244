import {
  type Backend,
  backendsOf,
  type Ingress,
  Ingresses,
  leadsToApi,
  oldestFirst,
  portOf,
  routesOf,
  tlsEntriesOf,
} from "../../objects/ingress.ts";
import { conditionOf, keyOf, refInNamespace, titleOf } from "../../objects/meta.ts";
import { Nodes } from "../../objects/node.ts";
import { Services } from "../../objects/service.ts";
import { didYouMean } from "../../schema/field-error.ts";
import { counted, type Finding, healthy, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";
import { acmeRemarks, certificatesOf } from "./certificate.ts";
import { examineIngressAccess } from "./policy.ts";

/** Why one of its routes can lead nowhere, going by the snapshot's Services. */
export function deadEndOfIngress(ingress: Ingress, snapshot: ClusterSnapshot): string | undefined {
  if (!snapshot.shows(Services) || leadsToApi(ingress)) return undefined;
  return backendsOf(ingress).flatMap((backend) => deadEndOf(backend, snapshot) ?? [])[0];
}

export function examineIngress(ingress: Ingress, snapshot: ClusterSnapshot): Finding {
  const backends = backendsOf(ingress);
  const deadEnd = deadEndOfIngress(ingress, snapshot);
  if (deadEnd !== undefined) {
    return unhealthy("BackendMissing", deadEnd, { text: "Correct the backend, or the Service." });
  }

  const blocked = examineTakenRoutes(ingress, snapshot) ?? examineIngressAccess(ingress, snapshot);
  if (blocked !== undefined) return blocked;

  const services = backends.flatMap(({ service: { name } }) => {
    const to = snapshot.find(Services, name);
    return to === undefined ? [] : [{ to, message: `routes to service ${name}` }];
  });
  const certificates = certificatesOf(ingress, snapshot).map((to) => ({
    to,
    message: `needs a certificate for ${to.spec.hosts.join(", ")}`,
  }));
  const remarks = acmeRemarks(ingress, snapshot);
  // Only the nodes read its certificates, so only they can tell.
  const failing = snapshot
    .all(Nodes)
    .flatMap(({ status }) => conditionOf(status.conditions, "IngressReady") ?? [])
    .filter(({ status }) => status !== "True");
  const secrets = new Set(
    tlsEntriesOf(ingress).map(({ secretName }) => keyOf(refInNamespace(ingress, secretName))),
  );
  const unusable = failing
    .flatMap(({ details }) => details?.certificates ?? [])
    .find(({ secret }) => secrets.has(secret));
  if (unusable !== undefined) {
    const text = "Make the Secret with `orchctl create secret tls`, or correct secretName.";
    const message = `cannot serve HTTPS: ${unusable.message}`;
    return { ...unhealthy("CertificateUnusable", message, { text }), details: remarks };
  }
  const unattributed = failing.flatMap(({ message, details }) =>
    details === undefined ? (message ?? []) : [],
  );
  return {
    ...healthy("Routing", `has ${counted(backends.length, "route")}`),
    related: [...services, ...certificates],
    details: [
      ...remarks,
      ...Array.from(new Set(unattributed), (message) => `A node reports: ${message}`),
    ],
  };
}

function examineTakenRoutes(ingress: Ingress, snapshot: ClusterSnapshot): Finding | undefined {
  const own = new Set(routesOf(ingress));
  for (const other of oldestFirst(snapshot.all(Ingresses))) {
    if (other.metadata.uid === ingress.metadata.uid) break;
    const route = routesOf(other).find((each) => own.has(each));
    if (route === undefined) continue;
    return unhealthy("RouteTaken", `does not get ${route}, which the older ${titleOf(other)} has`, {
      text: "Take the route out of one of them.",
    });
  }
  return undefined;
}

function deadEndOf(backend: Backend, snapshot: ClusterSnapshot): string | undefined {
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
