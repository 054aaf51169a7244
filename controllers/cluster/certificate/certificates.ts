// Obtains and renews the certificates that Ingresses ask for, by ACME's HTTP-01, and keeps them in Secrets.

import { type AcmeCertificate, AcmeCertificates } from "../../../api/objects/acme-certificate.ts";
import { type Ingress, Ingresses, tlsEntriesOf, wantsAcme } from "../../../api/objects/ingress.ts";
import { isDeleting, keyOf, refInNamespace, refOf } from "../../../api/objects/meta.ts";
import { Secrets } from "../../../api/objects/secret.ts";
import { sha256 } from "../../../system/digest.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { Reconciler, type Result } from "../../loop/reconciler.ts";
import { StoredKey } from "./keys.ts";
import type { Orders } from "./orders.ts";
import { type Holding, holdingOf } from "./policy.ts";
import type { AcmeSettings } from "./settings.ts";
import { hostsWanted } from "./wanted.ts";

/** Timers stand still while a machine sleeps, and the date does not. */
const LONGEST_WAIT_MS = 3_600_000;

const LONG_AGO = new Date(0).toISOString();

type Status = AcmeCertificate["status"];

export function runCertificates(
  context: Context,
  settings: AcmeSettings,
  signal: AbortSignal,
): Promise<void> {
  const { client, clock } = context;
  const ingresses = informerOf(context, Ingresses);
  const certificates = informerOf(context, AcmeCertificates);
  const secrets = informerOf(context, Secrets, { fieldSelector: "type=kubernetes.io/tls" });
  const ingressesIn = ingresses.index(({ metadata }) => metadata.namespace);
  const certificatesIn = certificates.index(({ metadata }) => metadata.namespace);
  let orders: Promise<Orders> | undefined;

  const until = (time: number): Result => ({
    againInMs: Math.min(time - clock.date(), LONGEST_WAIT_MS),
  });

  /** It reads from the server, since a cache that is behind could have it order again. */
  async function reconcile(key: string, stop: AbortSignal): Promise<Result> {
    const ref = refOf(key);
    const own = Array.from(ingressesIn(ref.namespace ?? "")).filter((each) => !isDeleting(each));
    const hosts = hostsWanted(own, ref.name);
    if (hosts.length === 0 && certificates.get(key) === undefined) return undefined;
    const certificate = await client.find(AcmeCertificates, ref);
    if (hosts.length === 0) return certificate && retire(certificate);
    if (certificate !== undefined && sameJson(certificate.spec.hosts, hosts)) {
      return keepValid(certificate, stop);
    }
    await (certificate === undefined
      ? client.create(AcmeCertificates, { metadata: ref, spec: { hosts } })
      : client.update(AcmeCertificates, { ...certificate, spec: { hosts } }));
    return undefined;
  }

  async function keepValid(certificate: AcmeCertificate, stop: AbortSignal): Promise<Result> {
    const {
      metadata,
      spec: { hosts },
    } = certificate;
    const secret = await client.find(Secrets, metadata);
    const holding = holdingOf(secret, hosts, settings.directory);
    const goal = sha256([settings.directory, ...hosts].join()).slice(0, 16);
    const status = statusFor(certificate.status, holding, goal, clock.date());
    if (!sameJson(status, certificate.status)) {
      if (status.order === undefined) {
        await new StoredKey(client, "order", keyOf(metadata)).delete();
      }
      await client.updateStatus(AcmeCertificates, certificate, status);
      return undefined;
    }
    if (status.phase === "Supplied") return until(Infinity);
    const dueAt = Date.parse(
      (status.phase === "Ready" ? status.renewAt : status.retryAt) ?? LONG_AGO,
    );
    if (dueAt > clock.date()) return until(dueAt);
    orders ??= import("./orders.ts").then((module) => new module.Orders(context, settings));
    return (await orders).advance(certificate, secret, stop);
  }

  /** The Secret stays, and so does a wait, so that deleting and applying again places no order sooner. */
  async function retire(certificate: AcmeCertificate): Promise<Result> {
    const retryAt = Date.parse(certificate.status.retryAt ?? LONG_AGO);
    if (retryAt > clock.date()) return until(retryAt);
    await new StoredKey(client, "order", keyOf(certificate.metadata)).delete();
    return client.delete(AcmeCertificates, certificate.metadata);
  }

  /** One Ingress's Secret can make another's needless, so a change concerns its whole namespace. */
  const keysFor = (ingress: Ingress): string[] => {
    const { namespace = "" } = ingress.metadata;
    const asked = [ingress, ...ingressesIn(namespace)]
      .filter(wantsAcme)
      .flatMap(tlsEntriesOf)
      .map(({ secretName }) => refInNamespace(ingress, secretName));
    return [...asked, ...Array.from(certificatesIn(namespace), ({ metadata }) => metadata)].map(
      keyOf,
    );
  };
  return new Reconciler({ ...context, concurrency: 4, maxBackoffMs: 60_000, reconcile })
    .watch(ingresses, keysFor)
    .watch(certificates)
    .watch(secrets)
    .run(signal);
}

/** An order under way and a count of failures last only while the `goal` stays the same. */
export function statusFor(status: Status, holding: Holding, goal: string, now: number): Status {
  if (holding.state === "supplied") return { phase: "Supplied" };
  const text = (time: number): string => new Date(time).toISOString();
  const notAfter = holding.state === "ours" ? text(holding.notAfter) : undefined;
  if (holding.state === "ours" && holding.renewAt > now) {
    return { phase: "Ready", notAfter, renewAt: text(holding.renewAt) };
  }
  return status.goal === goal ? { ...status, notAfter } : { phase: "Ordering", notAfter, goal };
}
