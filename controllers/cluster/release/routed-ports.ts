import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { DaemonSets } from "../../../api/objects/daemon-set.ts";
import { isKind } from "../../../api/objects/definition.ts";
import { Deployments } from "../../../api/objects/deployment.ts";
import { backendsOf, Ingresses, portOf } from "../../../api/objects/ingress.ts";
import { selects, Services } from "../../../api/objects/service.ts";
import { portNumber } from "../../../api/objects/task/accessors.ts";

/** The ports of a workload's tasks to which the Ingresses among `manifests` lead. */
export function routedPortsOf(
  { object: workload }: ValidatedManifest,
  manifests: readonly ValidatedManifest[],
): number[] {
  if (!isKind(Deployments, workload) && !isKind(DaemonSets, workload)) return [];
  const { metadata, spec } = workload.spec.template;
  const task = { ...workload, metadata: { ...workload.metadata, labels: metadata?.labels } };
  const services = manifests.flatMap(({ object }) =>
    isKind(Services, object) && selects(object, task) ? [object] : [],
  );
  const ports = manifests
    .flatMap(({ object }) => (isKind(Ingresses, object) ? backendsOf(object) : []))
    .flatMap((backend) => {
      const service = services.find((each) => each.metadata.name === backend.service.name);
      const port = service && portOf(backend, service);
      return port === undefined ? [] : (portNumber(spec, port.targetPort ?? port.port) ?? []);
    });
  return Array.from(new Set(ports));
}
