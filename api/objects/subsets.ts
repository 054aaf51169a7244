import { byText } from "../../system/json.ts";
import type { EndpointAddress, Subset } from "./endpoints.ts";
import { isDeleting } from "./meta.ts";
import { hasReason } from "./reasons.ts";
import { selects, type Service } from "./service.ts";
import { hasHealthCheck, isReady, isStopRequested, phaseOf, type Task, Tasks } from "./task.ts";
import { portNumber } from "./task/accessors.ts";
import { Annotation } from "./well-known.ts";

// Which tasks a Service leads to.

export function isRoutable(task: Task): boolean {
  return (
    task.status.address !== undefined &&
    phaseOf(task) === "Running" &&
    !isDeleting(task) &&
    !isStopRequested(task)
  );
}

function isLost({ status }: Task): boolean {
  return hasReason(status, "NodeLost");
}

function chosenAmong({ spec }: Service, tasks: Task[]): Task[] {
  const running = tasks.filter((task) => !isLost(task));
  const ready = running.filter(isReady);
  // Perhaps only its node's agent is down. With nothing else to try, taking it out would be the outage.
  if (ready.length === 0 && tasks.some(isLost)) return tasks.filter(isLost);
  if (spec.publishNotReadyAddresses && !spec.allPorts) return running;
  // A new task that nothing checks may not be listening yet, or about to crash, so it is a second choice.
  const proved = ready.filter(
    (task) =>
      task.metadata.annotations?.[Annotation.unproved] === undefined || hasHealthCheck(task),
  );
  if (proved.length > 0) return proved;
  return ready.length === 0 && spec.publishNotReadyAddresses ? running : ready;
}

/** Tasks are grouped by the numbers that the Service's target ports have for them. */
export function subsetsOf(
  service: Service,
  running: Iterable<Task>,
  before: readonly Subset[] = [],
): Subset[] {
  const subsets = new Map<string, Subset & { addresses: EndpointAddress[] }>();
  // A Compose service whose check has begun to fail may still answer, and nothing else would.
  const serving = new Set(
    before
      .flatMap(({ addresses = [] }) => addresses)
      .flatMap(({ notReady, targetRef }) => (notReady ? [] : [targetRef?.["uid"]])),
  );
  const chosen = chosenAmong(
    service,
    Array.from(running).filter((task) => selects(service, task)),
  );
  for (const task of chosen.toSorted((a, b) => byText(a.metadata.name, b.metadata.name))) {
    const {
      metadata: { name, namespace = "", uid },
      spec,
      status,
    } = task;
    const ports = (service.spec.ports ?? []).flatMap(
      ({ name: portName, protocol, port, targetPort = port }) => {
        const number = portNumber(spec, targetPort);
        return number === undefined ? [] : [{ name: portName, port: number, protocol }];
      },
    );
    if (ports.length === 0 && service.spec.clusterIP !== "None") continue;
    const subset = subsets.get(JSON.stringify(ports)) ?? { addresses: [], ports };
    subsets.set(JSON.stringify(ports), subset);
    const mayServe = isReady(task) || isLost(task) || serving.has(uid);
    subset.addresses.push({
      ip: status.address ?? "",
      hostname: spec.hostname,
      nodeName: status.nodeName,
      notReady: (service.spec.allPorts && !mayServe) || undefined,
      targetRef: { kind: Tasks.kind, namespace, name, uid },
    });
  }
  return Array.from(subsets.values());
}
