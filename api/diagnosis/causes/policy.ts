import { type Ingress, backendsOf, portOf } from "../../objects/ingress.ts";
import { Namespaces } from "../../objects/namespace.ts";
import { NetworkPolicies, type NetworkPolicy } from "../../objects/network-policy.ts";
import { addressOf, ignoresPolicies, Nodes } from "../../objects/node.ts";
import {
  hasOwnAddress,
  holderOf,
  ingressAt,
  isSubjectOf,
  policiesBlocking,
} from "../../objects/policy-rules.ts";
import { selects, Services } from "../../objects/service.ts";
import { isRoutable } from "../../objects/subsets.ts";
import { hasFinished, Tasks } from "../../objects/task.ts";
import { portNumber } from "../../objects/task/accessors.ts";
import { Label, SYSTEM_NAMESPACE } from "../../objects/well-known.ts";
import { counted, type Finding, healthy, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";

export function examinePolicy(policy: NetworkPolicy, snapshot: ClusterSnapshot): Finding {
  const selected = snapshot
    .all(Tasks)
    .filter((task) => !hasFinished(task) && isSubjectOf(policy, task.metadata));
  const containers = selected.filter(({ spec }) => hasOwnAddress(spec));
  const exposed = containers.find(({ status }) => {
    const node = snapshot.find(Nodes, status.nodeName);
    return node !== undefined && ignoresPolicies(node);
  });
  if (exposed !== undefined) {
    return unhealthy(
      "PolicyUnenforced",
      `is not enforced for task ${exposed.metadata.name} on ${exposed.status.nodeName}`,
      { text: "Run that node's agent as root with nftables, or move the task to another node." },
    );
  }
  const onHost = selected.length - containers.length;
  return {
    ...healthy("Enforced", `applies to ${counted(containers.length, "task")}`),
    details:
      onHost === 0
        ? []
        : [
            `It also selects ${counted(onHost, "task")} on a node's own network, where it has no effect.`,
          ],
  };
}

/** Set if policies keep some node's Ingress from one of the tasks that it routes to. */
export function examineIngressAccess(
  ingress: Ingress,
  snapshot: ClusterSnapshot,
): Finding | undefined {
  const policies = snapshot.all(NetworkPolicies);
  if (policies.length === 0) return undefined;
  const sources = snapshot.all(Nodes).flatMap((node) => addressOf(node) ?? []);
  const labelsOf = (name: string): Record<string, string> | undefined =>
    snapshot.find(Namespaces, name)?.metadata.labels;
  const tasks = snapshot.all(Tasks).filter((task) => isRoutable(task) && hasOwnAddress(task.spec));

  for (const backend of backendsOf(ingress)) {
    const service = snapshot.find(Services, backend.service.name);
    const servicePort = service && portOf(backend, service);
    if (service === undefined || servicePort === undefined) continue;
    for (const task of tasks.filter((each) => selects(service, each))) {
      const port = portNumber(task.spec, servicePort.targetPort ?? servicePort.port) ?? 0;
      const to = holderOf(task, task.status.address ?? "");
      const [blocking] = (sources.length > 0 ? sources : ["0.0.0.0"]).flatMap((ip) =>
        policiesBlocking(policies, { from: ingressAt(ip), to, port }, labelsOf),
      );
      if (blocking === undefined) continue;
      return unhealthy(
        "BlockedByPolicy",
        `is kept from port ${port} of task ${task.metadata.name} by NetworkPolicy ${blocking.metadata.name}`,
        {
          text: `Give the policy a rule for port ${port}, which is the task's and not the Service's, with from: [{namespaceSelector: {matchLabels: {${Label.namespaceName}: ${SYSTEM_NAMESPACE}}}}].`,
        },
      );
    }
  }
  return undefined;
}
