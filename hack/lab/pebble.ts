import { get } from "node:https";
import { text } from "node:stream/consumers";
import { issueCertificate, makeAuthority } from "../../api/server/https/issue.ts";
import { type Child, until } from "./child.ts";
import type { Host } from "./host.ts";

const DAY_MS = 86_400_000;
const [PORT, MANAGEMENT_PORT, DNS_PORT, DNS_MANAGEMENT_PORT] = [14_000, 15_000, 8053, 8055];

/** Let's Encrypt's test authority, with a DNS server of its own, on a host of the lab. */
export interface Pebble {
  /** What a server needs in order to use it. */
  flags: string[];
  /** What its certificates are signed by. */
  root: string;
  child: Child;
  /** How many orders it has been given. */
  orders(): number;
  /** Changes the address that it finds for every name. */
  resolveTo(address: string): Promise<void>;
}

export async function startPebble(
  host: Host,
  { address, lifeSeconds }: { address: string; lifeSeconds?: number },
): Promise<Pebble> {
  if (host.namespace === undefined) throw new Error("Pebble validates on port 80; give it a host");
  const authority = await makeAuthority(Date.now());
  const own = await issueCertificate(authority, [host.address, "127.0.0.1"], Date.now(), DAY_MS);
  const unused = ["-http01", "-https01", "-tlsalpn01", "-defaultIPv6"].flatMap((flag) => [
    flag,
    "",
  ]);
  const dns = `127.0.0.1:${DNS_PORT}`;
  host.start(["pebble-challtestsrv", "-dns01", dns, "-defaultIPv4", address, ...unused]);
  const config = {
    listenAddress: `0.0.0.0:${PORT}`,
    managementListenAddress: `127.0.0.1:${MANAGEMENT_PORT}`,
    certificate: host.file("pebble.crt", own.cert),
    privateKey: host.file("pebble.key", own.key),
    httpPort: 80,
    tlsPort: 443,
    certificateValidityPeriod: lifeSeconds,
  };
  const child = host.start(
    [
      "pebble",
      "-dnsserver",
      dns,
      "-config",
      host.file("pebble.json", JSON.stringify({ pebble: config })),
    ],
    { env: { PEBBLE_VA_NOSLEEP: "1", PEBBLE_AUTHZREUSE: "0" } },
  );
  await child.printed(/Listening on/);

  const roots = `https://127.0.0.1:${await host.forward(MANAGEMENT_PORT)}/roots/0`;
  const root = await until(
    "Pebble gives its root",
    () =>
      new Promise<string>((resolve, reject) => {
        get(roots, { ca: authority.cert, agent: false }, (reply) => resolve(text(reply))).on(
          "error",
          reject,
        );
      }),
  );
  const directory = `https://${host.address}:${PORT}/dir`;
  const caFile = host.file("pebble-ca.crt", authority.cert);
  return {
    flags: ["--acme-email", "ops@example.com", "--acme-directory", directory, "--acme-ca", caFile],
    root,
    child,
    orders: () => child.stdout.match(/Added order/g)?.length ?? 0,
    async resolveTo(ip) {
      const url = `http://127.0.0.1:${DNS_MANAGEMENT_PORT}/set-default-ipv4`;
      await host.run("busybox", "wget", "-qO-", "--post-data", JSON.stringify({ ip }), url);
    },
  };
}
