import { DNS_OFFSET } from "../../../api/objects/service.ts";
import { VXLAN_PORT } from "../../../api/objects/well-known.ts";
import { sha256 } from "../../../system/digest.ts";
import { addressIn, contains } from "../../../system/ipv4.ts";
import { CLUSTER_ONLY_PORTS } from "../dns/zone.ts";
import type { NodeSubnet } from "./bridge.ts";

// Pure functions from the cluster's state to nftables rules. Every value that goes in is an address
// or a number that has been validated; no name from a user does.

/** On a connection: we redirected it. On a packet: we have let it through, so Docker's rules and the machine's firewall should too. */
export const MARK = "0x00400000";
/** On a connection: its task is to see the client's own address. */
const KEEPS_SOURCE = "0x00800000";

/** Another node. */
export interface Peer {
  address: string;
  subnet: string;
  publicKey: string | undefined;
}

export interface Route {
  protocol: "tcp" | "udp";
  clusterIP: string;
  port: number;
  nodePorts: number[];
  sticky: boolean;
  /** Its node ports lead clients from outside only to this node's tasks. */
  isLocal: boolean;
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
  wireguard: string;
  /** Whether the WireGuard device is to be there. It is, before it carries anything. */
  hasWireguard: boolean;
  /** Whether nothing may pass between nodes in the clear. */
  isEncrypted: boolean;
  address: string;
  dnsPort: number;
  /** Where steps reach the API, once one has asked for it. */
  relayPort: number | undefined;
  peers: Peer[];
  routes: Route[];
  stableAddresses: StableAddress[];
}

const CHAINS = {
  services: "",
  flows: "",
  raw_prerouting: "{ type filter hook prerouting priority -300; }",
  raw_output: "{ type filter hook output priority -300; }",
  prerouting: "{ type nat hook prerouting priority -101; }",
  output: "{ type nat hook output priority -101; }",
  postrouting: "{ type nat hook postrouting priority 99; }",
  input: "{ type nat hook input priority 99; }",
  guard_input: "{ type filter hook input priority -1; }",
  guard_forward: "{ type filter hook forward priority -1; }",
  guard_output: "{ type filter hook output priority -1; }",
};

type Chain = keyof typeof CHAINS;

/** Over IPv4, WireGuard adds 60 bytes to a packet where VXLAN adds 50. */
const WIREGUARD_EXTRA = 10;
const TCP_HEADERS = 40;

/** A script that replaces a table's rules in one transaction. Open connections are not touched. */
export function tableScript<Name extends string>(
  name: string,
  chains: Record<Name, string>,
  rules: Record<Name, string[]>,
): string {
  const table = `ip ${name}`;
  return [
    `add table ${table}`,
    ...Object.entries<string>(chains).map(([chain, hook]) => `add chain ${table} ${chain} ${hook}`),
    `flush table ${table}`,
    ...Object.entries<string[]>(rules).flatMap(([chain, lines]) =>
      lines.map((line) => `add rule ${table} ${chain} ${line}`),
    ),
    "",
  ].join("\n");
}

export function setOf(items: Iterable<string>): string {
  return `{ ${[...new Set(items)].join(", ")} }`;
}

/** `zones` is false for a kernel that has no conntrack zones. */
export function ruleset(layout: Layout, zones: boolean): string {
  const flows = zones ? flowRules(layout) : [];
  const jump = flows.length > 0 ? ["meta l4proto udp jump flows"] : [];
  return tableScript(layout.table, CHAINS, {
    ...rulesOf(layout),
    flows,
    raw_prerouting: jump,
    raw_output: jump,
  });
}

/**
 * A UDP flow stays with its first target for as long as packets keep coming, even once that has gone.
 * So flows are tracked in a zone that follows from the targets, and start afresh when those change.
 */
function flowRules({ nodeSubnet, dnsPort, routes, stableAddresses }: Layout): string[] {
  const zoneFor = (targets: unknown): string =>
    `ct original zone set ${1 + (Number.parseInt(sha256(JSON.stringify(targets)).slice(0, 8), 16) % 65_535)}`;
  return [
    `ip daddr ${dnsAddresses(nodeSubnet)} ${zoneFor(dnsPort)}`,
    ...stableAddresses.map(({ ip, targets }) => `ip daddr ${ip} ${zoneFor(targets)}`),
    ...routes
      .filter(({ protocol }) => protocol === "udp")
      .flatMap((route) => {
        const zone = zoneFor(route.targets.map(({ ip, port }) => [ip, port]));
        return [viaClusterIP(route), ...viaNodePorts(route)].map((match) => `${match} ${zone}`);
      }),
  ];
}

/** The DNS address for a task with resolvers of its own. It is no Service's, as it starts their range. */
export function clusterOnlyDnsOf({ serviceCidr }: NodeSubnet): string {
  return addressIn(serviceCidr, 0);
}

function dnsAddresses(nodeSubnet: NodeSubnet): string {
  return setOf([clusterOnlyDnsOf(nodeSubnet), addressIn(nodeSubnet.serviceCidr, DNS_OFFSET)]);
}

/** Where a task on a node's own network is reached. Under encryption that is at its node's end of the tunnel. */
export function throughTunnel(
  ip: string,
  { peers, isEncrypted }: Pick<Layout, "peers" | "isEncrypted">,
): string {
  const peer = isEncrypted ? peers.find(({ address }) => address === ip) : undefined;
  return peer?.publicKey === undefined ? ip : addressIn(peer.subnet, 0);
}

function rulesOf(layout: Layout): Record<Exclude<Chain, "flows" | `raw_${string}`>, string[]> {
  const { nodeSubnet, bridge, tunnel, wireguard, isEncrypted, address, dnsPort, peers } = layout;
  const { subnet, clusterCidr, serviceCidr } = nodeSubnet;
  const tunnels = setOf([`"${tunnel}"`, `"${wireguard}"`]);
  const ours = setOf([bridge, tunnel, wireguard].map((device) => `"${device}"`));
  const redirected = `ct mark & ${MARK} != 0`;
  const admit = `meta mark set meta mark | ${MARK} accept`;
  const dns = ["udp", "tcp"].map(
    (protocol) =>
      `ip daddr ${dnsAddresses(nodeSubnet)} ${protocol} dport 53 dnat to ${addressIn(subnet, 1)}:${dnsPort}`,
  );
  const strangers =
    peers.length === 0 || isEncrypted
      ? ""
      : ` ip saddr != ${setOf(peers.map((peer) => peer.address))}`;
  const unanswered = [
    // A Service with no ready task refuses at once, and does not leave its client waiting.
    `ip daddr ${serviceCidr} meta l4proto tcp reject with tcp reset`,
    `ip daddr ${serviceCidr} reject`,
    // What is for a node without a tunnel would leave by the default route, for anyone to read.
    ...(isEncrypted
      ? [`ip daddr ${clusterCidr} oifname != { "${bridge}", "${wireguard}", "lo" } drop`]
      : []),
  ];
  return {
    services: [
      ...dns,
      ...layout.routes.flatMap((route) => serviceRules(route, layout)),
      ...layout.stableAddresses.flatMap((stable) => stableAddressRules(stable, layout)),
    ],
    prerouting: [
      `iifname "${wireguard}" ip daddr ${addressIn(subnet, 0)} dnat to ${address}`,
      "jump services",
    ],
    output: ["jump services"],
    postrouting: [
      `ct mark & ${KEEPS_SOURCE} != 0 accept`,
      // Replies have to come back through this node to be translated back.
      `${redirected} ip saddr != ${subnet} masquerade`,
      `${redirected} ip daddr ${subnet} masquerade`,
      // Claims the connection before Docker would masquerade it, so that tasks see each other's addresses.
      `ip saddr ${subnet} ip daddr ${clusterCidr} snat to ip saddr`,
    ],
    // The DNS server cannot see which address was asked, so the port that a query comes from tells it.
    input: [
      `ct original ip daddr ${clusterOnlyDnsOf(nodeSubnet)} meta l4proto { tcp, udp } snat to :${CLUSTER_ONLY_PORTS.first}-${CLUSTER_ONLY_PORTS.last}`,
    ],
    guard_input: [
      `udp dport ${VXLAN_PORT}${strangers} drop`,
      // Other nodes test their path to this one, which no firewall of the machine should hide.
      `iifname ${tunnels} tcp dport ${VXLAN_PORT} reject with tcp reset`,
      // Node ports on localhost need route_localnet, which must not open loopback to containers.
      `iifname ${ours} ip daddr 127.0.0.0/8 ct state != { established, related } drop`,
      `iifname != { "${bridge}", "lo" } ip daddr ${addressIn(subnet, 1)} meta l4proto { tcp, udp } th dport ${dnsPort} ct state new drop`,
      `iifname ${ours} ${redirected} ${admit}`,
      `iifname "${bridge}" ip daddr ${addressIn(subnet, 1)} meta l4proto { tcp, udp } th dport ${setOf([dnsPort, layout.relayPort ?? dnsPort].map(String))} ${admit}`,
    ],
    guard_forward: [
      ...unanswered,
      // WireGuard's packets have less room than those of the VXLAN that the bridge was sized for.
      ...["iifname", "oifname"].map(
        (side) =>
          `${side} "${wireguard}" tcp flags syn tcp option maxseg size set ${wireguardMtu(nodeSubnet) - TCP_HEADERS}`,
      ),
      `${redirected} ${admit}`,
      `iifname ${ours} oifname ${ours} ${admit}`,
      `oifname ${ours} ct state new ct status & dnat == 0 drop`,
    ],
    guard_output: unanswered,
  };
}

export function wireguardMtu({ mtu }: NodeSubnet): number {
  return mtu - WIREGUARD_EXTRA;
}

function viaClusterIP({ clusterIP, protocol, port }: Route): string {
  return `ip daddr ${clusterIP} ${protocol} dport ${port}`;
}

function viaNodePorts({ protocol, nodePorts }: Route): string[] {
  return nodePorts.map((nodePort) => `${protocol} dport ${nodePort} fib daddr type local`);
}

function serviceRules(route: Route, layout: Layout): string[] {
  const { targets, sticky, isLocal } = route;
  if (targets.length === 0) return [];
  const spread = (among: Route["targets"], mark: string): string => {
    const choices = among.map(({ ip, port }, i) => `${i} : ${throughTunnel(ip, layout)} . ${port}`);
    const chooser = sticky
      ? `jhash ip saddr mod ${among.length} seed 0x1`
      : `numgen inc mod ${among.length}`;
    return `ct mark set ct mark | ${mark} dnat ip addr . port to ${chooser} map ${setOf(choices)}`;
  };
  const { subnet, clusterCidr } = layout.nodeSubnet;
  const here = targets.filter(({ ip }) => ip === layout.address || contains(subnet, ip));
  const fromOutside = `ip saddr != ${clusterCidr} fib saddr type != local`;
  const locally = here.length === 0 ? "accept" : spread(here, `${MARK} | ${KEEPS_SOURCE}`);
  return [
    ...(isLocal ? viaNodePorts(route).map((match) => `${match} ${fromOutside} ${locally}`) : []),
    ...[viaClusterIP(route), ...viaNodePorts(route)].map(
      (match) => `${match} ${spread(targets, MARK)}`,
    ),
  ];
}

function stableAddressRules({ ip, targets }: StableAddress, layout: Layout): string[] {
  if (targets.length === 0) return [];
  const choices = targets.map((target, i) => `${i} : ${throughTunnel(target, layout)}`);
  return [
    `ip daddr ${ip} ct mark set ct mark | ${MARK} dnat to numgen inc mod ${targets.length} map ${setOf(choices)}`,
  ];
}
