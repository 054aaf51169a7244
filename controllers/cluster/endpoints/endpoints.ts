// Keeps each Service's Endpoints in step with the tasks that it selects.

import { type EndpointAddress, Endpoints, type Subset } from "../../../api/objects/endpoints.ts";
import { controllerOf, isDeleting, keyOf, ownedBy } from "../../../api/objects/meta.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { selects, type Service, Services } from "../../../api/objects/service.ts";
import { isReady, isStopRequested, phaseOf, type Task, Tasks } from "../../../api/objects/task.ts";
import { portNumber } from "../../../api/objects/task/accessors.ts";
import { byText, sameJson } from "../../../system/json.ts";
import { informerOf, type Loop } from "../../loop/context.ts";
import { Reconciler } from "../../loop/reconciler.ts";

function isRunning(task: Task): boolean {
  return (
    task.status.address !== undefined &&
    phaseOf(task) === "Running" &&
    !isDeleting(task) &&
    !isStopRequested(task) &&
    !hasReason(task.status, "NodeLost")
  );
}

/** Tasks are grouped by the numbers that the Service's target ports have for them. */
function subsetsOf(service: Service, running: Iterable<Task>): Subset[] {
  const subsets = new Map<string, Subset & { addresses: EndpointAddress[] }>();
  const chosen = Array.from(running).filter(
    (task) =>
      selects(service, task) && (service.spec.publishNotReadyAddresses === true || isReady(task)),
  );
  for (const {
    metadata: { name, namespace = "", uid },
    spec,
    status,
  } of chosen.toSorted((a, b) => byText(a.metadata.name, b.metadata.name))) {
    const ports = (service.spec.ports ?? []).flatMap(
      ({ name: portName, protocol, port, targetPort = port }) => {
        const number = portNumber(spec, targetPort);
        return number === undefined ? [] : [{ name: portName, port: number, protocol }];
      },
    );
    if (ports.length === 0 && service.spec.clusterIP !== "None") continue;
    const subset = subsets.get(JSON.stringify(ports)) ?? { addresses: [], ports };
    subsets.set(JSON.stringify(ports), subset);
    subset.addresses.push({
      ip: status.address ?? "",
      hostname: spec.hostname,
      nodeName: status.nodeName,
      targetRef: { kind: Tasks.kind, namespace, name, uid },
    });
  }
  return Array.from(subsets.values());
}

/** Keeps each Service's Endpoints, which is all that nodes may know of other nodes' tasks. */
export const runEndpoints: Loop = (context, signal) => {
  const { client } = context;
  const services = informerOf(context, Services);
  const endpoints = informerOf(context, Endpoints);
  const tasks = informerOf(context, Tasks);
  const servicesIn = services.index(({ metadata }) => metadata.namespace);
  const runningIn = tasks.index((task) => (isRunning(task) ? task.metadata.namespace : undefined));

  async function reconcile(key: string): Promise<void> {
    const service = services.get(key);
    const existing = endpoints.get(key);
    // Without a selector, the Endpoints are the user's to write.
    if (
      service === undefined ||
      isDeleting(service) ||
      (service.spec.selector === undefined && (existing && controllerOf(existing)) === undefined)
    ) {
      return;
    }
    const { name, namespace = "" } = service.metadata;
    const subsets = subsetsOf(service, runningIn(namespace));
    const ownerReferences = [ownedBy(service)];
    if (existing === undefined) {
      await client.create(Endpoints, { metadata: { name, namespace, ownerReferences }, subsets });
    } else if (
      !sameJson([existing.subsets, existing.metadata.ownerReferences], [subsets, ownerReferences])
    ) {
      await client.update(Endpoints, {
        ...existing,
        metadata: { ...existing.metadata, ownerReferences },
        subsets,
      });
    }
  }

  const selecting = (task: Task): string[] =>
    Array.from(servicesIn(task.metadata.namespace ?? ""))
      .filter((service) => selects(service, task))
      .map(({ metadata }) => keyOf(metadata));
  return new Reconciler({ ...context, reconcile })
    .watch(services)
    .watch(endpoints)
    .watch(tasks, selecting)
    .run(signal);
};
