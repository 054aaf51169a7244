import { createRequire } from "node:module";
import { isIP } from "node:net";
import { checkServerIdentity, type PeerCertificate } from "node:tls";
import { Etcd3, type IOptions } from "etcd3";
import { unsafeCast } from "../../system/json.ts";

interface Grpc {
  credentials: {
    createSsl: (ca: unknown, key: unknown, chain: unknown, verify?: object) => unknown;
  };
}

/**
 * grpc-js sends the host as the TLS server name, and Node 25 refuses an address there. So it gets
 * a made-up name, and the certificate is checked against the address. etcd3 has no option for that
 * check, which leaves adding it to the credentials that its constructor makes.
 */
export function connect(options: IOptions & { hosts: string }): Etcd3 {
  const address = new URL(options.hosts).hostname.replaceAll(/[[\]]/g, "");
  if (options.credentials === undefined || isIP(address) === 0) return new Etcd3(options);

  const fromEtcd3 = createRequire(createRequire(import.meta.url).resolve("etcd3"));
  const { credentials } = unsafeCast<Grpc>(fromEtcd3("@grpc/grpc-js"));
  const { createSsl } = credentials;
  const verify = {
    checkServerIdentity: (_: string, certificate: PeerCertificate): Error | undefined =>
      checkServerIdentity(address, certificate),
  };
  credentials.createSsl = (ca, key, chain) => createSsl(ca, key, chain, verify);
  try {
    return new Etcd3({
      ...options,
      grpcOptions: { ...options.grpcOptions, "grpc.ssl_target_name_override": "etcd" },
    });
  } finally {
    credentials.createSsl = createSsl;
  }
}
