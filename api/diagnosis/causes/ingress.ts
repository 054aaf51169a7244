import { type Backend, type Ingress, portOf } from "../../objects/ingress.ts";
import { refInNamespace, keyOf } from "../../objects/meta.ts";
import { Nodes } from "../../objects/node.ts";
import { Services } from "../../objects/service.ts";
import { didYouMean } from "../../schema/field-error.ts";
import { counted, type Finding, healthy, unhealthy } from "../finding.ts";
import type { Snapshot } from "../snapshot.ts";

export function examineIngress(ingress: Ingress, snapshot: Snapshot): Finding {
  const { defaultBackend, rules = [] } = ingress.spec;
  const backends = [
    ...rules.flatMap(({ http }) => http?.paths ?? []).map(({ backend }) => backend),
    ...(defaultBackend === undefined ? [] : [defaultBackend]),
  ];
  const [deadEnd] = snapshot.shows(Services)
    ? backends.flatMap((backend) => deadEndOf(backend, snapshot) ?? [])
    : [];
  if (deadEnd !== undefined) {
    return unhealthy("BackendMissing", deadEnd, { text: "Correct the backend, or the Service." });
  }

  const related = backends.flatMap(({ service: { name } }) => {
    const to = snapshot.find(Services, name);
    return to === undefined ? [] : [{ to, message: `routes to service ${name}` }];
  });
  const problem = problemWith(ingress, snapshot);
  return problem === undefined
    ? { ...healthy("Routing", `has ${counted(backends.length, "route")}`), related }
    : unhealthy("CertificateUnusable", `cannot serve HTTPS: ${problem}`, {
        text: "Make the Secret with `orchctl create secret tls`, or correct secretName.",
      });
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

/** Only the nodes read its certificates, so only they can tell. */
function problemWith(ingress: Ingress, snapshot: Snapshot): string | undefined {
  const subjects = (ingress.spec.tls ?? []).map(
    ({ secretName }) => `secret ${keyOf(refInNamespace(ingress, secretName))} `,
  );
  return snapshot
    .all(Nodes)
    .flatMap(({ status }) => status.conditions ?? [])
    .flatMap(({ type, message = "" }) => (type === "IngressReady" ? message.split("; ") : []))
    .find((problem) => subjects.some((subject) => problem.startsWith(subject)));
}
