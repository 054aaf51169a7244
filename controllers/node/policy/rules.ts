import type { AddressHolder } from "../../../api/objects/address-map.ts";
import type { PolicyPeer, PolicyPort } from "../../../api/objects/network-policy.ts";
import {
  type Direction,
  isPeer,
  isSubjectOf,
  type Policy,
  portNamed,
  rulesOf,
} from "../../../api/objects/policy-rules.ts";
import { DEFAULT_PROTOCOL } from "../../../api/objects/task/container.ts";
import { addressIn, isCidr } from "../../../system/ipv4.ts";
import { getOwn } from "../../../system/json.ts";
import { setOf, tableScript } from "../network/rules.ts";
import type { PolicyInputs } from "../state/policy-inputs.ts";

// Pure functions from NetworkPolicies to nftables rules. Only addresses and numbers go into a rule.

export interface PolicyLayout extends PolicyInputs {
  table: string;
  bridge: string;
  subnet: string;
  /** This node's containers. */
  local: AddressHolder[];
}

/** The hook comes after a Service's address has been replaced by a task's, and before the client's is hidden. */
const CHAINS = { egress: "", ingress: "", forward: "{ type filter hook forward priority -2; }" };

/**
 * A connection from outside takes this node's address on its way to another node's task, so the rules
 * for incoming connections cover the whole cluster, and each node trusts what the others let in.
 */
export function policyRuleset(layout: PolicyLayout): string {
  const { table, bridge, subnet, local, remote } = layout;
  const everyone = [...local, ...remote.flatMap(({ holders }) => holders)];
  const mapped = [subnet, ...remote.flatMap((node) => (node.isMapped ? node.subnet : []))];
  const nodes = remote.flatMap((node) => [0, 1].map((offset) => addressIn(node.subnet, offset)));
  const known = setOf([addressIn(subnet, 1), ...nodes, ...everyone.map(({ ip }) => ip)]);
  return tableScript(table, CHAINS, {
    forward: [
      "ct state established,related accept",
      // Whoever has an address that nobody knows of yet may be one that a policy is for.
      `iifname "${bridge}" ip saddr != ${setOf([addressIn(subnet, 1), ...local.map(({ ip }) => ip)])} drop`,
      `ip daddr ${setOf(mapped)} ip daddr != ${known} drop`,
      ...unlessEmpty(
        local.map(({ ip }) => `${ip} . ${ip}`),
        (pairs) => `ip saddr . ip daddr ${pairs} accept`,
      ),
      "jump egress",
      ...unlessEmpty(nodes, (set) => `iifname != "${bridge}" ip saddr ${set} accept`),
      "jump ingress",
    ],
    egress: chainFor("Egress", local, everyone, layout),
    ingress: chainFor("Ingress", everyone, everyone, layout),
  });
}

/** nftables has no empty set, and a rule with one would match nothing anyway. */
function unlessEmpty(items: readonly string[], rule: (set: string) => string): string[] {
  return items.length === 0 ? [] : [rule(setOf(items))];
}

/** Returns for what some policy allows, and drops the rest of what any policy selects. */
function chainFor(
  direction: Direction,
  candidates: readonly AddressHolder[],
  everyone: readonly AddressHolder[],
  layout: PolicyLayout,
): string[] {
  const [own, other] = direction === "Ingress" ? ["daddr", "saddr"] : ["saddr", "daddr"];
  const limited: string[] = [];
  const allowed = layout.policies.flatMap((policy) => {
    const rules = rulesOf(policy, direction);
    const subjects = candidates.filter((holder) => isSubjectOf(policy, holder));
    if (rules === undefined || subjects.length === 0) return [];
    const addresses = subjects.map(({ ip }) => ip);
    limited.push(...addresses);
    return rules.flatMap(({ peers, ports }) => {
      const servers = direction === "Ingress" ? subjects : everyone;
      const onPorts =
        ports.length === 0 ? [""] : ports.flatMap((port) => portMatches(port, servers));
      return peerMatches(policy, peers, `ip ${other}`, everyone, layout).flatMap((peer) =>
        onPorts.map((port) => `ip ${own} ${setOf(addresses)} ${peer} ${port} return`),
      );
    });
  });
  return [...allowed, ...unlessEmpty(limited, (set) => `ip ${own} ${set} drop`)];
}

function peerMatches(
  policy: Policy,
  peers: readonly PolicyPeer[],
  field: string,
  everyone: readonly AddressHolder[],
  { namespaces }: PolicyLayout,
): string[] {
  if (peers.length === 0) return [""];
  const selectors = peers.filter(({ ipBlock }) => ipBlock === undefined);
  const selected = everyone.filter((holder) =>
    selectors.some((peer) => isPeer(policy, peer, holder, (name) => getOwn(namespaces, name))),
  );
  const blocks = peers
    .flatMap(({ ipBlock }) => (ipBlock !== undefined && isCidr(ipBlock.cidr) ? [ipBlock] : []))
    .map(({ cidr, except = [] }) =>
      [`${field} ${cidr}`, ...except.map((part) => `${field} != ${part}`)].join(" "),
    );
  return [
    ...unlessEmpty(
      selected.map(({ ip }) => ip),
      (set) => `${field} ${set}`,
    ),
    ...blocks,
  ];
}

function portMatches(
  { protocol = DEFAULT_PROTOCOL, port, endPort }: PolicyPort,
  servers: readonly AddressHolder[],
): string[] {
  const transport = `meta l4proto ${{ TCP: 6, UDP: 17, SCTP: 132 }[protocol]}`;
  if (port === undefined) return [transport];
  if (typeof port === "number") {
    const last = endPort === undefined || endPort === port ? "" : `-${endPort}`;
    return [`${transport} th dport ${port}${last}`];
  }
  const pairs = servers.flatMap((server) => {
    const number = portNamed(server, port, protocol);
    return number === undefined ? [] : [`${server.ip} . ${number}`];
  });
  return unlessEmpty(pairs, (set) => `${transport} ip daddr . th dport ${set}`);
}
