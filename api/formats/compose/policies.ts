import { NetworkPolicies, type PolicyPeer, type PolicyPort } from "../../objects/network-policy.ts";
import { INGRESS_PEER } from "../../objects/policy-rules.ts";
import { Label } from "../../objects/well-known.ts";
import { builtAs, type Manifest } from "../manifest.ts";
import { sharedNetworksOf } from "./network.ts";
import { portsOf } from "./ports.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";
import { declarationOf } from "./stores.ts";
import { selectorOf } from "./workload.ts";

interface Member {
  service: ComposeService;
  networks: string[];
}

/**
 * All tasks are on one network, so a project's own networks become NetworkPolicies. A project whose
 * services can all reach each other and the outside gets none, and runs on any node.
 */
export function policiesOf(project: Project): Manifest[] {
  const declared = project.top.entries("networks");
  const members = membersOf(project);
  const isInternal = ({ networks }: Member): boolean =>
    networks.every((name) => declared.get(name)?.value?.internal === true);
  const isExternal = ({ service }: Member): boolean =>
    sharedNetworksOf(service, project).length > 0;
  const neighbours = neighboursAmong(members);
  const isSplit = members.some((member) => neighbours(member).length < members.length);
  if (!isSplit && !members.some(isInternal)) return [];

  return members.map((member) => {
    const { service } = member;
    const peers = [
      ...peersNamed(neighbours(member)),
      // Whoever else is on an external network is not known, so that is anyone of another project.
      ...(isExternal(member) ? [strangersTo(project)] : []),
    ];
    const published = publishedBy(service);
    const spec = {
      podSelector: { matchLabels: selectorOf(service, project) },
      policyTypes: isInternal(member) ? ["Ingress", "Egress"] : ["Ingress"],
      ingress: [
        { from: [...peers, INGRESS_PEER] },
        ...(published.length > 0 ? [{ ports: published }] : []),
      ],
      egress: isInternal(member) ? [{ to: peers }] : undefined,
    };
    const metadata = { name: service.objectName, labels: selectorOf(service, project) };
    return builtAs(NetworkPolicies, { metadata, spec }, () =>
      project.top.locationOf("networks").locate(),
    );
  });
}

function membersOf({ services, top }: Project): Member[] {
  return Array.from(services.values()).flatMap((service) => {
    const joined = service.fields.entries("networks");
    for (const [name, { location }] of joined) {
      if (name === "default") continue;
      declarationOf("networks", top.entries("networks"), { value: name, location });
    }
    const networks = joined.size === 0 ? ["default"] : Array.from(joined.keys()).toSorted();
    return service.fields.get("network_mode") === undefined ? [{ service, networks }] : [];
  });
}

/** The names of the services that share a network with one. It is worked out once for each set of networks. */
function neighboursAmong(members: readonly Member[]): (member: Member) => string[] {
  const known = new Map<string, string[]>();
  return ({ networks }) => {
    const names =
      known.get(networks.join()) ??
      members
        .filter((other) => other.networks.some((name) => networks.includes(name)))
        .map(({ service }) => service.objectName);
    known.set(networks.join(), names);
    return names;
  };
}

/** The tasks of these services, and the one-off tasks that are run like them. */
function peersNamed(values: string[]): PolicyPeer[] {
  return [Label.service, Label.like].map((key) => ({
    podSelector: { matchExpressions: [{ key, operator: "In", values }] },
  }));
}

function strangersTo({ name }: Project): PolicyPeer {
  return {
    podSelector: { matchExpressions: [{ key: Label.project, operator: "NotIn", values: [name] }] },
  };
}

/** A port that is published on loopback only is reached from the node itself, which no policy stops. */
function publishedBy(service: ComposeService): PolicyPort[] {
  return portsOf(service)
    .filter(({ hostPort, hostIP }) => hostPort !== undefined && !hostIP?.startsWith("127."))
    .map(({ containerPort: port, protocol }) => ({ port, protocol }));
}
