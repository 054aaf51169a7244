import { X509Certificate } from "node:crypto";
import { Socket } from "node:net";
import { createSecureContext, type SecureContext, TLSSocket } from "node:tls";
import { sameJson } from "../../../system/json.ts";
import type { Certificate, KeyPair } from "./config.ts";
import { matchHost } from "./routing.ts";

interface Loaded {
  pem: KeyPair;
  context: SecureContext;
  leaf: X509Certificate;
}

export const ALPN_PROTOCOLS = ["h2", "http/1.1", "http/1.0"];

/**
 * A client that is asked for another key share says hello again, to the context that its server name
 * chose. Node lets a context negotiate a protocol only once it has been some socket's own.
 */
function contextOf(pem: KeyPair): SecureContext {
  const secureContext = createSecureContext(pem);
  const options = { isServer: true, secureContext, ALPNProtocols: ALPN_PROTOCOLS };
  new TLSSocket(new Socket(), options).destroy();
  return secureContext;
}

/** The certificates that are being served. A change applies to new connections only. */
export class Certificates {
  #byId = new Map<string, Loaded>();
  #byHost = new Map<string, Loaded | null>();

  configure(certificates: readonly Certificate[]): void {
    const [earlier, earlierByHost] = [this.#byId, this.#byHost];
    this.#byId = new Map();
    this.#byHost = new Map();
    for (const { id, hosts, pem } of certificates) {
      const kept = earlier.get(id);
      const loaded =
        pem === undefined || sameJson(pem, kept?.pem)
          ? kept
          : { pem, context: contextOf(pem), leaf: new X509Certificate(pem.cert) };
      if (loaded !== undefined) this.#byId.set(id, loaded);
      for (const host of hosts) {
        // A host that has moved to another Secret keeps its certificate until that has one for it.
        const choices = [loaded, matchHost(earlierByHost, host)];
        const name = host.replace("*", "any");
        const fitting = choices.find(
          (each) => host !== "" && each?.leaf.checkHost(name) !== undefined,
        );
        this.#byHost.set(host, fitting ?? loaded ?? null);
      }
    }
  }

  find(host: string): Loaded | undefined {
    return matchHost(this.#byHost, host) ?? undefined;
  }

  /** The same certificates, each with what is being served for it. */
  fill(certificates: readonly Certificate[]): Certificate[] {
    return certificates.flatMap(({ id, hosts }): Certificate[] => {
      const own = this.#byId.get(id);
      const moving = hosts.filter((host) => this.find(host) !== own);
      return [
        { id, hosts, pem: own?.pem },
        ...moving.map((host) => ({
          id: `${id} ${host}`,
          hosts: [host],
          pem: this.find(host)?.pem,
        })),
      ];
    });
  }
}
