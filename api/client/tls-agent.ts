// Connections to a server whose certificate is checked against the cluster's authority.

import { X509Certificate } from "node:crypto";
import { Agent, type AgentOptions, type RequestOptions } from "node:https";
import { checkServerIdentity, connect, type TLSSocket } from "node:tls";
import { AUTHORITY_NAME } from "../objects/well-known.ts";

/**
 * Given any `ca`, Node first parses all its built-in roots, which takes a third of a short command's
 * time. A cluster's own authority signs nothing but its servers' certificates, and signs them
 * directly, so there is no chain to build and the check is made here. Any other is left to Node.
 */
export function agentTrusting(ca: string | undefined, options: AgentOptions): Agent {
  const authority = ca === undefined ? undefined : ownAuthorityIn(ca);
  return authority === undefined
    ? new Agent({ ...options, ca })
    : new OwnAuthorityAgent(authority, options);
}

function ownAuthorityIn(pem: string): X509Certificate | undefined {
  if (pem.match(/-----BEGIN /g)?.length !== 1) return undefined;
  try {
    const certificate = new X509Certificate(pem);
    return certificate.subject.startsWith(`CN=${AUTHORITY_NAME} `) ? certificate : undefined;
  } catch {
    // Node says what is wrong, at the first request.
    return undefined;
  }
}

class OwnAuthorityAgent extends Agent {
  readonly #authority: X509Certificate;

  constructor(authority: X509Certificate, options: AgentOptions) {
    super(options);
    this.#authority = authority;
  }

  override createConnection({ host, port, servername }: RequestOptions): TLSSocket {
    const target = { host: host ?? "localhost", port: Number(port), servername };
    const socket = connect({ ...target, ca: [], rejectUnauthorized: false });
    // This is the moment of Node's own check: nothing that was written has been sent yet.
    return socket.once("secureConnect", () => {
      const error = refusalOf(socket, this.#authority, servername || target.host);
      if (error !== undefined) socket.destroy(error);
    });
  }
}

/** With the code that OpenSSL would give. */
function refusalOf(socket: TLSSocket, authority: X509Certificate, name: string): Error | undefined {
  const refusal = (code: string, message: string): Error =>
    Object.assign(new Error(message), { code });
  const peer = socket.getPeerCertificate();
  const certificate = peer.raw === undefined ? undefined : new X509Certificate(peer.raw);
  if (certificate === undefined || !certificate.verify(authority.publicKey)) {
    return refusal("CERT_SIGNATURE_FAILURE", "its certificate is from another authority");
  }
  if (Date.now() < Date.parse(certificate.validFrom)) {
    return refusal("CERT_NOT_YET_VALID", "its certificate is not yet valid");
  }
  if (Date.now() > Date.parse(certificate.validTo)) {
    return refusal("CERT_HAS_EXPIRED", "its certificate has expired");
  }
  return checkServerIdentity(name, peer);
}
