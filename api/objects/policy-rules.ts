// What NetworkPolicies allow. The nodes' firewalls, the Ingress, the scheduler and `why` all ask here.

import { contains, isCidr } from "../../system/ipv4.ts";
import type { AddressHolder } from "./address-map.ts";
import { hasLabels, matchesLabels } from "./labels.ts";
import type { DraftMetadata } from "./meta.ts";
import type { LabelSelector, NetworkPolicy, PolicyPeer, PolicyPort } from "./network-policy.ts";
import type { Task } from "./task.ts";
import { portsOf, runtimeOf, usesHostNetwork } from "./task/accessors.ts";
import { DEFAULT_PROTOCOL } from "./task/container.ts";
import type { TaskSpec } from "./task/spec.ts";
import { Label, SYSTEM_NAMESPACE } from "./well-known.ts";

export type Direction = "Ingress" | "Egress";
export type Policy = Pick<NetworkPolicy, "spec"> & { metadata: DraftMetadata };
export type LabelsOfNamespace = (name: string) => Record<string, string> | undefined;

/** An empty list allows all. */
export interface Rule {
  peers: PolicyPeer[];
  ports: PolicyPort[];
}

/** Undefined if the policy does not limit that direction. */
export function rulesOf({ spec }: Policy, direction: Direction): Rule[] | undefined {
  const { ingress = [], egress = [], policyTypes = [] } = spec;
  const usual = egress.length > 0 ? ["Ingress", "Egress"] : ["Ingress"];
  if (!(policyTypes.length > 0 ? policyTypes : usual).includes(direction)) return undefined;
  return direction === "Ingress"
    ? ingress.map(({ from = [], ports = [] }) => ({ peers: from, ports }))
    : egress.map(({ to = [], ports = [] }) => ({ peers: to, ports }));
}

function matches(
  { matchLabels = {}, matchExpressions = [] }: LabelSelector = {},
  labels: Record<string, string> | undefined,
): boolean {
  return hasLabels(matchLabels, labels) && matchesLabels(matchExpressions, labels);
}

export function isSubjectOf(
  { metadata, spec }: Policy,
  { namespace, labels }: Pick<DraftMetadata, "namespace" | "labels">,
): boolean {
  return metadata.namespace === namespace && matches(spec.podSelector, labels);
}

/** Only a container with an address of its own can be told apart from its node. */
export function hasOwnAddress(spec: TaskSpec): boolean {
  return runtimeOf(spec) === "docker" && !usesHostNetwork(spec);
}

/** The first of `policies` that has to be enforced for a task. */
export function policyOver<T extends Policy>(policies: Iterable<T>, task: Task): T | undefined {
  if (!hasOwnAddress(task.spec) || task.spec.preflight !== undefined) return undefined;
  return Array.from(policies).find((policy) => isSubjectOf(policy, task.metadata));
}

export function holderOf({ metadata, spec }: Task, ip: string): AddressHolder {
  const ports = portsOf(spec).flatMap(({ name, protocol = DEFAULT_PROTOCOL, containerPort }) =>
    name === undefined ? [] : [{ name, protocol, port: containerPort }],
  );
  const { namespace = "", labels } = metadata;
  return { ip, namespace, labels, ports: ports.length > 0 ? ports : undefined };
}

/** To policies, the Ingress is a task of the system namespace that has its node's address. */
export function ingressAt(ip: string): AddressHolder {
  return { ip, namespace: SYSTEM_NAMESPACE, labels: { "app.kubernetes.io/name": "ingress" } };
}

export const INGRESS_PEER: PolicyPeer = {
  namespaceSelector: { matchLabels: { [Label.namespaceName]: SYSTEM_NAMESPACE } },
};

export function isPeer(
  { metadata }: Policy,
  { podSelector, namespaceSelector, ipBlock }: PolicyPeer,
  { ip, namespace, labels }: AddressHolder,
  labelsOf: LabelsOfNamespace,
): boolean {
  if (ipBlock !== undefined) {
    const has = (range: string): boolean => isCidr(range) && contains(range, ip);
    return has(ipBlock.cidr) && !ipBlock.except?.some(has);
  }
  const isInScope =
    namespaceSelector === undefined
      ? namespace === metadata.namespace
      : matches(namespaceSelector, { ...labelsOf(namespace), [Label.namespaceName]: namespace });
  return isInScope && matches(podSelector, labels);
}

/** The number that a port's name has for this holder. */
export function portNamed(
  holder: AddressHolder,
  name: string,
  protocol: string,
): number | undefined {
  return holder.ports?.find((each) => each.name === name && each.protocol === protocol)?.port;
}

/** The policies that select `to`, if none of them lets `from` open a TCP connection to this port of it. */
export function policiesBlocking<T extends Policy>(
  policies: readonly T[],
  { from, to, port }: { from: AddressHolder; to: AddressHolder; port: number },
  labelsOf: LabelsOfNamespace,
): T[] {
  const isThePort = ({
    protocol = DEFAULT_PROTOCOL,
    port: first,
    endPort,
  }: PolicyPort): boolean => {
    if (protocol !== "TCP") return false;
    if (typeof first === "string") return portNamed(to, first, protocol) === port;
    return first === undefined || (first <= port && port <= (endPort ?? first));
  };
  const allows = (policy: T): boolean =>
    (rulesOf(policy, "Ingress") ?? []).some(
      ({ peers, ports }) =>
        (peers.length === 0 || peers.some((peer) => isPeer(policy, peer, from, labelsOf))) &&
        (ports.length === 0 || ports.some(isThePort)),
    );
  const limiting = policies.filter(
    (policy) => isSubjectOf(policy, to) && rulesOf(policy, "Ingress") !== undefined,
  );
  return limiting.some(allows) ? [] : limiting;
}
