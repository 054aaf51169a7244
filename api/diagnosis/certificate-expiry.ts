import { X509Certificate } from "node:crypto";
import type { Client } from "../client/client.ts";
import { type AcmeCertificate, AcmeCertificates } from "../objects/acme-certificate.ts";
import { Ingresses, tlsEntriesOf } from "../objects/ingress.ts";
import { keyOf, refInNamespace, refOf } from "../objects/meta.ts";
import { Secrets, secretValue } from "../objects/secret.ts";
import { formatDuration } from "../schema/units.ts";
import { ignoreErrors } from "../wire/status.ts";

const NOTICE_MS = 21 * 86_400_000;

export interface CertificateCheck {
  /** Its Secret's, with the namespace. */
  key: string;
  /** The name of an Ingress that serves it. */
  ingress: string;
  verdict: "ok" | "warn" | "fail";
  cause: string;
  text: string;
}

type Judgement = Omit<CertificateCheck, "key" | "ingress">;

/** The certificates that Ingresses serve, as far as the user may read them. */
export async function checkCertificates(client: Client, now: number): Promise<CertificateCheck[]> {
  const readable = <T>(call: Promise<T>): Promise<T | undefined> =>
    ignoreErrors(["Forbidden", "NotFound"], call);
  const ingresses = (await readable(client.list(Ingresses)))?.items ?? [];
  const ordered = (await readable(client.list(AcmeCertificates)))?.items ?? [];
  const served = new Map(
    ingresses.flatMap((ingress) =>
      tlsEntriesOf(ingress).map(({ secretName }) => [
        keyOf(refInNamespace(ingress, secretName)),
        ingress.metadata.name,
      ]),
    ),
  );
  const checks: CertificateCheck[] = [];
  for (const [key, ingress] of served) {
    const pem = secretValue(await readable(client.get(Secrets, refOf(key))), "tls.crt");
    const order = ordered.find(({ metadata }) => keyOf(metadata) === key);
    const judgement = judge(key, pem && lifeOf(pem), order?.status, now);
    if (judgement !== undefined) checks.push({ key, ingress, ...judgement });
  }
  return checks;
}

interface Life {
  from: number;
  to: number;
}

/** Undefined if it is no certificate, which the nodes report. */
function lifeOf(pem: Buffer): Life | undefined {
  try {
    const { validFrom, validTo } = new X509Certificate(pem);
    return { from: Date.parse(validFrom), to: Date.parse(validTo) };
  } catch {
    return undefined;
  }
}

function judge(
  key: string,
  life: Life | undefined,
  order: AcmeCertificate["status"] | undefined,
  now: number,
): Judgement | undefined {
  const isOurs = order !== undefined && order.phase !== "Supplied";
  const failure = order?.message && `The authority says: ${order.message}`;
  if (life === undefined) {
    const text = `${key} could not be obtained. ${failure}`;
    return failure ? { verdict: "warn", cause: "CertificateFailed", text } : undefined;
  }
  const left = life.to - now;
  const remedy =
    failure ?? (isOurs ? "Does a server run with --acme-email?" : "Replace the Secret.");
  if (left <= 0) {
    return { verdict: "fail", cause: "CertificateExpired", text: `${key} has expired. ${remedy}` };
  }
  // One of ours is renewed with a third of its life left, so by a quarter that is overdue.
  const isNear = left < (isOurs ? (life.to - life.from) / 4 : NOTICE_MS);
  return isNear || failure
    ? {
        verdict: "warn",
        cause: "CertificateExpiring",
        text: `${key} expires in ${formatDuration(left)}. ${remedy}`,
      }
    : { verdict: "ok", cause: "Ready", text: key };
}
