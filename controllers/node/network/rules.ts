import { DNS_OFFSET } from "../../../api/objects/service.ts";
import { VXLAN_PORT } from "../../../api/objects/well-known.ts";
import { addressIn } from "../../../system/ipv4.ts";
import type { NodeSubnet } from "./bridge.ts";

// Pure functions from the cluster's state to nftables rules. Every value that goes in is an address
// or a number that has been validated; no name from a user does.

/** On a connection: we redirected it. On a packet: we have let it through, so Docker's rules should too. */
export const MARK = "0x00400000";

export interface Peer {
  address: string;
  subnet: string;
}

export interface Route {
  protocol: "tcp" | "udp";
  clusterIP: string;
  port: number;
  nodePorts: number[];
  sticky: boolean;
  targets: { ip: string; port: number }[];
}

/** An address that leads to one of `targets` on every port. */
export interface StableAddress {
  ip: string;
  targets: string[];
}

export interface Layout {
  nodeSubnet: NodeSubnet;
  table: string;
  bridge: string;
  tunnel: string;
  address: string;
  dnsPort: number;
  peers: Peer[];
  routes: Route[];
  stableAddresses: StableAddress[];
}

const CHAINS = {
  services: "",
  prerouting: "{ type nat hook prerouting priority -101; }",
  output: "{ type nat hook output priority -101; }",
  postrouting: "{ type nat hook postrouting priority 99; }",
  guard_input: "{ type filter hook input priority -1; }",
  guard_forward: "{ type filter hook forward priority -1; }",
  guard_output: "{ type filter hook output priority -1; }",
};

/** A script that replaces the table's rules in one transaction. Open connections are not touched. */
export function ruleset(layout: Layout): string {
  const table = `ip ${layout.table}`;
  const rules = Object.entries(rulesOf(layout)).flatMap(([chain, lines]) =>
    lines.map((line) => `add rule ${table} ${chain} ${line}`),
  );
  return [
    `add table ${table}`,
    ...Object.entries(CHAINS).map(([name, hook]) => `add chain ${table} ${name} ${hook}`),
    `flush table ${table}`,
    ...rules,
    "",
  ].join("\n");
}

function rulesOf({
  nodeSubnet,
  bridge,
  tunnel,
  dnsPort,
  peers,
  routes,
  stableAddresses,
}: Layout): Record<keyof typeof CHAINS, string[]> {
  const { subnet, clusterCidr, serviceCidr } = nodeSubnet;
  const ours = `{ "${bridge}", "${tunnel}" }`;
  const redirected = `ct mark & ${MARK} != 0`;
  const admit = `meta mark set meta mark | ${MARK} accept`;
  const dns = ["udp", "tcp"].map(
    (protocol) =>
      `ip daddr ${addressIn(serviceCidr, DNS_OFFSET)} ${protocol} dport 53 dnat to ${addressIn(subnet, 1)}:${dnsPort}`,
  );
  const strangers =
    peers.length === 0
      ? ""
      : ` ip saddr != { ${[...new Set(peers.map(({ address }) => address))].join(", ")} }`;
  // A Service with no ready task refuses at once, and does not leave its client waiting.
  const unanswered = [
    `ip daddr ${serviceCidr} meta l4proto tcp reject with tcp reset`,
    `ip daddr ${serviceCidr} reject`,
  ];
  return {
    services: [
      ...dns,
      ...routes.flatMap(serviceRules),
      ...stableAddresses.flatMap(stableAddressRules),
    ],
    prerouting: ["jump services"],
    output: ["jump services"],
    postrouting: [
      // Replies have to come back through this node to be translated back.
      `${redirected} ip saddr != ${subnet} masquerade`,
      `${redirected} ip daddr ${subnet} masquerade`,
      // Claims the connection before Docker would masquerade it, so that tasks see each other's addresses.
      `ip saddr ${subnet} ip daddr ${clusterCidr} snat to ip saddr`,
    ],
    guard_input: [
      `udp dport ${VXLAN_PORT}${strangers} drop`,
      // Node ports on localhost need route_localnet, which must not open loopback to containers.
      `iifname ${ours} ip daddr 127.0.0.0/8 ct state != { established, related } drop`,
      `iifname != { "${bridge}", "lo" } ip daddr ${addressIn(subnet, 1)} meta l4proto { tcp, udp } th dport ${dnsPort} ct state new drop`,
    ],
    guard_forward: [
      ...unanswered,
      `${redirected} ${admit}`,
      `iifname ${ours} oifname ${ours} ${admit}`,
      `oifname ${ours} ct state new ct status & dnat == 0 drop`,
    ],
    guard_output: unanswered,
  };
}

function serviceRules({ protocol, clusterIP, port, nodePorts, sticky, targets }: Route): string[] {
  if (targets.length === 0) return [];
  const choices = targets.map((target, i) => `${i} : ${target.ip} . ${target.port}`).join(", ");
  const chooser = sticky
    ? `jhash ip saddr mod ${targets.length} seed 0x1`
    : `numgen inc mod ${targets.length}`;
  const spread = `ct mark set ct mark | ${MARK} dnat ip addr . port to ${chooser} map { ${choices} }`;
  return [
    `ip daddr ${clusterIP} ${protocol} dport ${port} ${spread}`,
    ...nodePorts.map((nodePort) => `${protocol} dport ${nodePort} fib daddr type local ${spread}`),
  ];
}

function stableAddressRules({ ip, targets }: StableAddress): string[] {
  if (targets.length === 0) return [];
  const choices = targets.map((target, i) => `${i} : ${target}`).join(", ");
  return [
    `ip daddr ${ip} ct mark set ct mark | ${MARK} dnat to numgen inc mod ${targets.length} map { ${choices} }`,
  ];
}
