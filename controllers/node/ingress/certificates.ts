import { createSecureContext, type SecureContext } from "node:tls";
import { sameJson } from "../../../system/json.ts";
import type { Certificate, KeyPair } from "./config.ts";
import { matchHost } from "./routing.ts";

interface Loaded {
  pem: KeyPair;
  context: SecureContext;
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
          : { pem, context: createSecureContext(pem) };
      if (loaded !== undefined) this.#byId.set(id, loaded);
      // A host that has moved to another Secret keeps its certificate until that has one.
      for (const host of hosts) {
        this.#byHost.set(host, loaded ?? matchHost(earlierByHost, host) ?? null);
      }
    }
  }

  find(host: string): Loaded | undefined {
    return matchHost(this.#byHost, host) ?? undefined;
  }

  /** The same certificates, each with what is being served for it. */
  fill(certificates: readonly Certificate[]): Certificate[] {
    return certificates.flatMap(({ id, hosts }): Certificate[] => {
      const pem = this.#byId.get(id)?.pem;
      if (pem !== undefined) return [{ id, hosts, pem }];
      return hosts.map((host) => ({
        id: `${id} ${host}`,
        hosts: [host],
        pem: this.find(host)?.pem,
      }));
    });
  }
}
