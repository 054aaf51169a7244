import { type Backend, type Ingress, portOf } from "../../objects/ingress.ts";
import { beside, keyOf } from "../../objects/meta.ts";
import { Nodes } from "../../objects/node.ts";
import { Services } from "../../objects/service.ts";
import { didYouMean } from "../../schema/problem.ts";
import { counted, type Finding, healthy, unhealthy } from "../finding.ts";
import type { Scene } from "../scene.ts";

export function examineIngress(ingress: Ingress, scene: Scene): Finding {
  const { defaultBackend, rules = [] } = ingress.spec;
  const backends = [
    ...rules.flatMap(({ http }) => http?.paths ?? []).map(({ backend }) => backend),
    ...(defaultBackend === undefined ? [] : [defaultBackend]),
  ];
  const [deadEnd] = scene.shows(Services)
    ? backends.flatMap((backend) => deadEndOf(backend, scene) ?? [])
    : [];
  if (deadEnd !== undefined)
    return unhealthy("BackendMissing", deadEnd, { text: "Correct the backend, or the Service." });

  const leads = backends.flatMap(({ service: { name } }) => {
    const to = scene.find(Services, name);
    return to === undefined ? [] : [{ to, message: `routes to service ${name}` }];
  });
  const complaint = complaintAbout(ingress, scene);
  return complaint === undefined
    ? { ...healthy("Routing", `has ${counted(backends.length, "route")}`), leads }
    : unhealthy("CertificateUnusable", `cannot serve HTTPS: ${complaint}`, {
        text: "Make the Secret with `orchctl create secret tls`, or correct secretName.",
      });
}

function deadEndOf(backend: Backend, scene: Scene): string | undefined {
  const { name, port } = backend.service;
  const service = scene.find(Services, name);
  const names = scene.all(Services).map(({ metadata }) => metadata.name);
  const routes = `routes to service ${name}, which`;
  if (service === undefined) return `${routes} does not exist${didYouMean(name, names)}`;
  if (service.spec.type === "ExternalName") return `${routes} is an ExternalName, and has no tasks`;
  return portOf(backend, service) === undefined
    ? `${routes} has no TCP port ${port.name ?? port.number}`
    : undefined;
}

/** Only the nodes read its certificates, so only they can tell. */
function complaintAbout(ingress: Ingress, scene: Scene): string | undefined {
  const subjects = (ingress.spec.tls ?? []).map(
    ({ secretName }) => `secret ${keyOf(beside(ingress, secretName))} `,
  );
  return scene
    .all(Nodes)
    .flatMap(({ status }) => status.conditions ?? [])
    .flatMap(({ type, message = "" }) => (type === "IngressReady" ? message.split("; ") : []))
    .find((problem) => subjects.some((subject) => problem.startsWith(subject)));
}
