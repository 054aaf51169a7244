import { lookup } from "node:dns/promises";
import { primaryAddress } from "../../controllers/node/agent/cluster/machine.ts";
import { canListenOn } from "../../system/dial.ts";
import type { ServerOptions } from "./options.ts";

/** Other nodes are to reach a server's own node where they reach the server, if that address is this machine's. */
export async function ownNodeAddress({ advertise, listen }: ServerOptions): Promise<string> {
  const advertised = advertise === undefined ? [] : [new URL(advertise).hostname];
  for (const host of [...advertised, listen.host]) {
    // A name that does not resolve here says nothing about this machine's addresses.
    const found = await lookup(host, { family: 4, all: true }).catch(() => []);
    for (const { address } of found) {
      if (/^(0|127)\./.test(address) || address.includes(":")) continue;
      if (await canListenOn(address)) return address;
    }
  }
  return primaryAddress();
}
