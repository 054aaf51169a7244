import { BlockList, isIP } from "node:net";
import type { Exchange, Headers } from "./exchange.ts";
import { endToEnd, valuesOf } from "./headers.ts";

/** Where a request came from, before any proxy that is trusted. */
export interface Origin {
  /** The client's address, and then each proxy's. */
  addresses: string[];
  scheme: string;
  host: string;
  port: string;
  viaProxy: boolean;
}

/** Whatever says who the client is. Some servers read `_` as `-`. */
const FORGEABLE = /^(forwarded|x[-_]forwarded[-_].*|x[-_]real[-_]ip)$/;
/** Those of them that a trusted proxy may send, and that are not written anew. */
const PASSED_ON = /^(forwarded|x-forwarded-(?!(for|host|port|proto)$)[^_]*)$/;

export class TrustedProxies {
  readonly #ranges: BlockList | undefined;

  /** Each of `ranges` is an address, with or without a prefix length. */
  constructor(ranges: readonly string[]) {
    this.#ranges = ranges.length === 0 ? undefined : new BlockList();
    for (const range of ranges) {
      const [address = "", bits] = range.split("/");
      if (bits === undefined) this.#ranges?.addAddress(address, familyOf(address));
      else this.#ranges?.addSubnet(address, Number(bits), familyOf(address));
    }
  }

  originOf({ connection, authority = "", headers }: Exchange): Origin {
    const direct = {
      addresses: [connection.address],
      scheme: connection.secure ? "https" : "http",
      host: authority,
      port: String(connection.port),
      viaProxy: false,
    };
    if (!this.#has(connection.address)) return direct;

    const listed = (name: string): string[] =>
      valuesOf(headers, name).flatMap((value) => value.split(",").map((item) => item.trim()));
    // Read from the right: whatever stands before the first stranger, that stranger wrote.
    const addresses = [connection.address];
    for (const hop of listed("x-forwarded-for").toReversed()) {
      const address = hop.replace(/^([\d.]+):\d+$|^\[(.*)\](:\d+)?$/, "$1$2");
      if (isIP(address) === 0) break;
      addresses.unshift(address);
      if (!this.#has(address)) break;
    }
    const scheme = listed("x-forwarded-proto")[0]?.toLowerCase() || direct.scheme;
    const usualPort = scheme === "https" ? "443" : "80";
    return {
      addresses,
      scheme,
      host: listed("x-forwarded-host")[0] || direct.host,
      port: listed("x-forwarded-port")[0] || (scheme === direct.scheme ? direct.port : usualPort),
      viaProxy: true,
    };
  }

  #has(address: string): boolean {
    return this.#ranges?.check(address, familyOf(address)) === true;
  }
}

function familyOf(address: string): "ipv4" | "ipv6" {
  return address.includes(":") ? "ipv6" : "ipv4";
}

/** A request's headers as its task gets them, but for Host. */
export function headersForTask({ headers }: Exchange, origin: Origin): Headers {
  const passed = endToEnd(
    headers,
    (name) =>
      name === "host" || (FORGEABLE.test(name) && !(origin.viaProxy && PASSED_ON.test(name))),
  );
  passed.push("X-Forwarded-For", origin.addresses.join(", "));
  passed.push("X-Real-IP", origin.addresses[0] ?? "");
  passed.push("X-Forwarded-Host", origin.host);
  passed.push("X-Forwarded-Port", origin.port);
  passed.push("X-Forwarded-Proto", origin.scheme);
  return passed;
}
