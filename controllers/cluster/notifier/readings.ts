import { checkCertificates } from "../../../api/diagnosis/certificate-expiry.ts";
import type { NotifiedEvent } from "../../../api/objects/notifier.ts";
import { SYSTEM_NAMESPACE } from "../../../api/objects/well-known.ts";
import { type Heartbeat, HEARTBEATS_PATH } from "../../../api/wire/node-calls.ts";
import type { Context } from "../../loop/context.ts";
import type { Reading } from "./troubles.ts";

/** Reading certificates means parsing each, so it is done only this often. */
const FRESH_MS = 10_000;

export class Readings {
  readonly #context: Context;
  #certificates: { at: number; checks: Reading["certificates"] } | undefined;

  constructor(context: Context) {
    this.#context = context;
  }

  /** The certificate of `--public-host` is everybody's. */
  async of(namespace: string | undefined, events: readonly NotifiedEvent[]): Promise<Reading> {
    const { client } = this.#context;
    const request = { method: "GET", path: HEARTBEATS_PATH } as const;
    const checks = events.includes("CertificateExpiring") ? await this.#checks() : [];
    return {
      heartbeats: events.includes("DiskLow")
        ? (await client.request<{ items: Heartbeat[] }>(request)).items
        : [],
      certificates: checks.filter(({ key }) =>
        [namespace, SYSTEM_NAMESPACE].some((each) => key.startsWith(`${each}/`)),
      ),
    };
  }

  async #checks(): Promise<Reading["certificates"]> {
    const { client, clock } = this.#context;
    if (this.#certificates === undefined || clock.now() - this.#certificates.at > FRESH_MS) {
      this.#certificates = {
        at: clock.now(),
        checks: await checkCertificates(client, clock.date()),
      };
    }
    return this.#certificates.checks;
  }
}
