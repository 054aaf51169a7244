import { isIPv4 } from "node:net";

/** A block of IPv4 addresses, as numbers. */
export interface Range {
  first: number;
  size: number;
}

function parseAddress(address: string): number {
  return address.split(".").reduce((sum, part) => sum * 256 + Number(part), 0);
}

function formatAddress(address: number): string {
  return [24, 16, 8, 0].map((shift) => (address >>> shift) & 255).join(".");
}

export function isCidr(cidr: string): boolean {
  const [, address = "", bits] = /^([\d.]+)\/(\d\d?)$/.exec(cidr) ?? [];
  return (
    isIPv4(address) && Number(bits) <= 32 && parseAddress(address) % 2 ** (32 - Number(bits)) === 0
  );
}

/** An address alone is a range of one. */
export function parseRange(cidr: string): Range {
  const [address = "", bits = "32"] = cidr.split("/");
  return { first: parseAddress(address), size: 2 ** (32 - Number(bits)) };
}

export function overlap(a: string, b: string): boolean {
  const [x, y] = [parseRange(a), parseRange(b)];
  return x.first < y.first + y.size && y.first < x.first + x.size;
}

export function addressIn(cidr: string, offset: number): string {
  return formatAddress(parseRange(cidr).first + offset);
}

/** Whether all of `inner`, a range or an address, is in `outer`. */
export function contains(outer: string, inner: string): boolean {
  return overlap(outer, inner) && parseRange(inner).size <= parseRange(outer).size;
}

const PRIVATE_RANGES = [
  "10.0.0.0/8",
  "100.64.0.0/10",
  "127.0.0.0/8",
  "169.254.0.0/16",
  "172.16.0.0/12",
  "192.168.0.0/16",
];

/** Whether an address is in none of the ranges that are kept for private networks. */
export function isPublic(address: string): boolean {
  return isIPv4(address) && !PRIVATE_RANGES.some((range) => contains(range, address));
}
