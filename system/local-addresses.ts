import { BlockList, isIP } from "node:net";
import { networkInterfaces } from "node:os";

const LOCAL_RANGES: [network: string, prefix: number][] = [
  // Connecting to the unspecified address reaches loopback.
  ["0.0.0.0", 8],
  ["127.0.0.0", 8],
  ["169.254.0.0", 16],
  ["::", 127],
  ["fe80::", 10],
  // Clouds' metadata services that lie outside the link-local ranges.
  ["100.100.100.200", 32],
  ["fd00:ec2::", 32],
];

/** Whether an IP address, however it is spelt, is this machine's or link-local. `own` are those of its interfaces. */
export function isLocalAddress(address: string, own: readonly string[]): boolean {
  const familyOf = (each: string): "ipv4" | "ipv6" => (isIP(each) === 4 ? "ipv4" : "ipv6");
  const [bare = ""] = address.split("%");
  if (isIP(bare) === 0) return false;
  const local = new BlockList();
  for (const [network, prefix] of LOCAL_RANGES) local.addSubnet(network, prefix, familyOf(network));
  for (const each of own) local.addAddress(each, familyOf(each));
  return local.check(bare, familyOf(bare));
}

export function ownAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap((each = []) =>
    each.map(({ address }) => address),
  );
}
