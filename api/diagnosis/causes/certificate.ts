import { type AcmeCertificate, AcmeCertificates } from "../../objects/acme-certificate.ts";
import {
  hostsOf,
  type Ingress,
  Ingresses,
  isObtainable,
  tlsEntriesOf,
  wantsAcme,
} from "../../objects/ingress.ts";
import { formatDuration } from "../../schema/units.ts";
import { command, type Finding, healthy, progressing, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";

export function examineCertificate(
  certificate: AcmeCertificate,
  { now }: ClusterSnapshot,
): Finding {
  const { phase, message, notAfter, retryAt } = certificate.status;
  const left = notAfter === undefined ? 0 : Date.parse(notAfter) - now;
  if (phase === "Supplied") {
    return healthy("Supplied", "leaves the Secret alone, as it is the user's");
  }
  if (phase === "Ready" && left > 0) {
    return healthy("Ready", `is valid for ${formatDuration(left)}`);
  }
  if (phase === "Ready") {
    return unhealthy("CertificateExpired", "has expired, and nothing is renewing it", {
      text: "Start the server with --acme-email.",
    });
  }
  if (message === undefined) {
    return left > 0
      ? healthy("Renewing", "is being renewed")
      : progressing("Ordering", "is being ordered");
  }
  const wait = retryAt === undefined ? 0 : Date.parse(retryAt) - now;
  return {
    ...unhealthy(
      "CertificateFailed",
      `could not be ${notAfter === undefined ? "obtained" : "renewed"}: ${message}`,
      { text: "Each host has to resolve to nodes only, and their port 80 has to be open to all." },
      command(
        "Then try again at once",
        certificate,
        `delete acmecertificate/${certificate.metadata.name}`,
      ),
    ),
    details: [
      wait > 0 ? `The next try is in ${formatDuration(wait)}.` : "It is being tried again.",
      ...(left > 0 ? [`The present one is valid for ${formatDuration(left)}.`] : []),
    ],
  };
}

export function certificatesOf(ingress: Ingress, snapshot: ClusterSnapshot): AcmeCertificate[] {
  return tlsEntriesOf(ingress).flatMap(
    ({ secretName }) => snapshot.find(AcmeCertificates, secretName) ?? [],
  );
}

/** Why an Ingress that asks for certificates does not get them all. */
export function acmeRemarks(ingress: Ingress, snapshot: ClusterSnapshot): string[] {
  if (!wantsAcme(ingress) || !snapshot.shows(AcmeCertificates)) return [];
  const hosts = [...new Set(hostsOf(ingress))];
  const named = snapshot
    .all(Ingresses)
    .filter((other) => other.metadata.uid !== ingress.metadata.uid)
    .flatMap(tlsEntriesOf)
    .flatMap((entry) => (entry.isImplied ? [] : entry.hosts));
  const isOff =
    hosts.some((host) => isObtainable(host) && !named.includes(host)) &&
    certificatesOf(ingress, snapshot).length === 0;
  return [
    ...(isOff ? ["No certificate is obtained for it, as no server runs with --acme-email."] : []),
    ...hosts
      .filter((host) => !isObtainable(host))
      .map((host) => `ACME cannot certify ${host} over HTTP, so that needs a Secret of your own.`),
  ];
}
