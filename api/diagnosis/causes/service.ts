import { claimsOf, portName } from "../../objects/claims.ts";
import { conditionOf } from "../../objects/meta.ts";
import { isNodeReady, Nodes, PORT_USERS } from "../../objects/node.ts";
import { selects, type Service } from "../../objects/service.ts";
import { hasFinished, isReady, phaseOf, type Task, Tasks } from "../../objects/task.ts";
import { portNumber } from "../../objects/task/accessors.ts";
import { getOwn } from "../../../system/json.ts";
import { Label } from "../../objects/well-known.ts";
import { isOneShot } from "../../objects/workloads.ts";
import {
  counted,
  type Finding,
  healthy,
  progressing,
  type RelatedObject,
  unhealthy,
} from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";

const MAX_VALUES_SHOWN = 5;

export function examineService(service: Service, snapshot: ClusterSnapshot): Finding {
  const lostPort = examineNodePorts(service, snapshot);
  if (lostPort !== undefined) return lostPort;
  const selector = Object.entries(service.spec.selector ?? {});
  if (selector.length === 0) return healthy("NoSelector", "has no selector, so it needs no tasks");
  const tasks = snapshot.all(Tasks);
  const selected = tasks.filter((task) => selects(service, task));
  const unnamed = service.spec.ports?.find(({ port, targetPort = port }) =>
    selected.every(({ spec }) => portNumber(spec, targetPort) === undefined),
  );
  if (selected.length > 0 && unnamed !== undefined) {
    return unhealthy(
      "PortMissing",
      `leads nowhere on port ${unnamed.port}: its tasks have no port named ${unnamed.targetPort}`,
      { text: "Make its targetPort and the names of the tasks' ports agree." },
    );
  }
  const ready = selected.filter(isReady).length;
  const share = `${ready} of ${counted(selected.length, "task")} ready`;
  if (ready > 0) {
    return { ...healthy("Ready", `has ${share}`), related: nodesCutOffFrom(selected, snapshot) };
  }
  if (selected.length === 0) {
    return {
      ...unhealthy(
        "NothingSelected",
        `selects nothing: no task has ${selector.map((pair) => pair.join("=")).join(" and ")}`,
        { text: "Make its selector and the labels in the tasks' template agree." },
      ),
      details: selector.map(([key]) => valuesOf(key, tasks)),
    };
  }
  if (selected.every((task) => phaseOf(task) === "Completed")) {
    return healthy("Completed", "selects only tasks that have completed");
  }
  // Compose gives every service a name, also a migration, which speaks for itself.
  if (
    service.metadata.labels?.[Label.project] !== undefined &&
    selected.every((task) => isOneShot(task) && hasFinished(task))
  ) {
    return healthy("Completed", "selects only tasks that have run to their end");
  }
  const related = selected.map((to) => ({ to }));
  return selected.every(hasFinished)
    ? { ...unhealthy("NoReadyTasks", "selects only tasks that have ended"), related }
    : progressing("NoReadyTasks", `has ${share}`, related);
}

function nodesCutOffFrom(tasks: readonly Task[], snapshot: ClusterSnapshot): RelatedObject[] {
  const hosts = new Set(tasks.filter(isReady).map(({ status }) => status.nodeName));
  return snapshot
    .all(Nodes)
    .filter(isNodeReady)
    .filter(({ status }) =>
      conditionOf(status.conditions, "PeersReachable")?.details?.peers?.some((peer) =>
        hosts.has(peer),
      ),
    )
    .map((to) => ({ to, message: `has tasks that node ${to.metadata.name} cannot reach` }));
}

function examineNodePorts(service: Service, snapshot: ClusterSnapshot): Finding | undefined {
  const wanted = new Set(claimsOf(service).map(({ what }) => what));
  for (const node of snapshot.all(Nodes)) {
    const taken = node.status.reservedPorts?.find(
      ({ port, protocol, idle }) => idle !== true && wanted.has(portName(port, protocol)),
    );
    if (taken !== undefined) {
      return unhealthy(
        "PortInUse",
        `does not get ${portName(taken.port, taken.protocol)} on ${node.metadata.name}, where ${PORT_USERS[taken.use]} listens on it`,
        { text: "Give the Service another port, or free that one." },
      );
    }
  }
  return undefined;
}

function valuesOf(key: string, tasks: readonly Task[]): string {
  const values = new Set(tasks.flatMap(({ metadata }) => getOwn(metadata.labels, key) ?? []));
  const shown = Array.from(values, (value) => `${key}=${value}`).slice(0, MAX_VALUES_SHOWN);
  return shown.length === 0
    ? `No task has the label ${key}.`
    : `Tasks here have ${shown.join(", ")}.`;
}
