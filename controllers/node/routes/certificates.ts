import { X509Certificate } from "node:crypto";
import { type AcmeCertificate, AcmeCertificates } from "../../../api/objects/acme-certificate.ts";
import {
  type Ingress,
  oldestFirst,
  tlsEntriesOf,
  wantsAcme,
} from "../../../api/objects/ingress.ts";
import { keyOf, refInNamespace, refOf } from "../../../api/objects/meta.ts";
import { type Secret, Secrets, secretValue } from "../../../api/objects/secret.ts";
import { nameSelector } from "../../../api/wire/selectors.ts";
import { keyPairProblem } from "../../../system/key-pair.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { OnDemand } from "../../loop/on-demand.ts";
import type { Certificate, Challenge, KeyPair } from "../ingress/config.ts";

export interface Served {
  certificates: Certificate[];
  challenges: Challenge[];
  problems: { secret: string; message: string }[];
  /** When the first of them that is still valid expires. */
  nextExpiry: number;
}

type Parsed = { pem: KeyPair; leaf: X509Certificate } | { problem: string };

/** Follows the certificates that Ingresses name, and the challenges of those that are being ordered. */
export class CertificateWatch {
  readonly #context: Context;
  readonly #onChange: () => void;
  readonly #orders: OnDemand<AcmeCertificate>;
  /** A node may read only these Secrets, so each has a watch of its own. */
  readonly #secrets = new Map<string, OnDemand<Secret>>();
  readonly #parsed = new WeakMap<Secret, Parsed>();
  /** Those that have been served with TLS. */
  #hosts = new Set<string>();

  constructor(context: Context, onChange: () => void) {
    this.#context = context;
    this.#onChange = onChange;
    this.#orders = new OnDemand(() => informerOf(context, AcmeCertificates), context.log, onChange);
  }

  async catchUp(resourceVersion: number, signal: AbortSignal): Promise<void> {
    if (resourceVersion > 0) await this.#orders.start().reached(resourceVersion, signal);
  }

  close(): void {
    this.#orders.stop();
    for (const watch of this.#secrets.values()) watch.stop();
  }

  servedFor(ingresses: readonly Ingress[]): Served {
    const orders = ingresses.some(wantsAcme) ? this.#orders.start() : undefined;
    if (orders === undefined) this.#orders.stop();
    // Until the orders are listed, an edge that is running must keep what it has for them.
    // So must it while a host that had a Secret waits for its order to be made.
    const hostsById = hostsBySecret(
      ingresses,
      (id, hosts) =>
        !orders?.synced ||
        orders.get(id) !== undefined ||
        hosts.some((host) => this.#hosts.has(host)),
    );
    if (orders?.synced !== false) this.#hosts = new Set(Array.from(hostsById.values()).flat());
    for (const [id, watch] of this.#secrets) {
      if (!hostsById.has(id) && this.#secrets.delete(id)) watch.stop();
    }

    const now = this.#context.clock.date();
    const challenges = (orders?.list() ?? []).flatMap(
      ({ status }) => status.order?.challenges ?? [],
    );
    const served: Served = { certificates: [], challenges, problems: [], nextExpiry: Infinity };
    for (const [id, hosts] of hostsById) {
      const parsed = this.#read(id);
      served.certificates.push({
        id,
        hosts,
        pem: parsed && "pem" in parsed ? parsed.pem : undefined,
      });
      // What is missing or wrong in one that is being ordered, its AcmeCertificate says.
      const isOrdered = orders !== undefined && (!orders.synced || isBeingKept(orders.get(id)));
      if (parsed === undefined || isOrdered) continue;
      const why = "pem" in parsed ? flawOf(parsed.leaf, hosts, now) : parsed.problem;
      if (why !== undefined) {
        served.problems.push({ secret: id, message: `secret ${id} cannot be used: ${why}` });
      } else if ("pem" in parsed) {
        served.nextExpiry = Math.min(served.nextExpiry, Date.parse(parsed.leaf.validTo));
      }
    }
    return served;
  }

  /** Undefined until the server has said what the Secret holds. */
  #read(id: string): Parsed | undefined {
    const { namespace, name } = refOf(id);
    const selection = { namespace, fieldSelector: nameSelector(name) };
    const watch =
      this.#secrets.get(id) ??
      new OnDemand(
        () => informerOf(this.#context, Secrets, selection),
        this.#context.log,
        this.#onChange,
      );
    this.#secrets.set(id, watch);
    const informer = watch.start();
    const secret = informer.get(id);
    if (secret === undefined) return informer.synced ? { problem: "it does not exist" } : undefined;
    const parsed = this.#parsed.get(secret) ?? parse(secret);
    this.#parsed.set(secret, parsed);
    return parsed;
  }
}

function isBeingKept(certificate: AcmeCertificate | undefined): boolean {
  return certificate !== undefined && certificate.status.phase !== "Supplied";
}

function hostsBySecret(
  ingresses: readonly Ingress[],
  isOrdered: (id: string, hosts: readonly string[]) => boolean,
): Map<string, string[]> {
  const hostsById = new Map<string, string[]>();
  const covered = new Set<string>();
  const entries = oldestFirst(ingresses).flatMap((ingress) =>
    tlsEntriesOf(ingress).map((entry) => ({
      ...entry,
      id: keyOf(refInNamespace(ingress, entry.secretName)),
    })),
  );
  for (const { id, hosts, isImplied } of entries) {
    const own = hosts.filter((host) => !covered.has(host));
    if (own.length === 0 || (isImplied && !isOrdered(id, own))) continue;
    for (const host of own) covered.add(host);
    hostsById.set(id, [...(hostsById.get(id) ?? []), ...own]);
  }
  return hostsById;
}

function parse(secret: Secret): Parsed {
  const [cert, key] = ["tls.crt", "tls.key"].map((name) => secretValue(secret, name)?.toString());
  if (!cert || !key) return { problem: "it lacks tls.crt or tls.key" };
  const problem = keyPairProblem(cert, key);
  return problem === undefined
    ? { pem: { cert, key }, leaf: new X509Certificate(cert) }
    : { problem };
}

/** Why clients would refuse it. It is served all the same. */
function flawOf(leaf: X509Certificate, hosts: readonly string[], now: number): string | undefined {
  if (Date.parse(leaf.validTo) <= now) return "its certificate has expired";
  const uncovered = hosts.find(
    (host) => host !== "" && leaf.checkHost(host.replace("*", "any")) === undefined,
  );
  return uncovered && `its certificate is not for ${uncovered}`;
}
