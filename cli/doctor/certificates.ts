import { X509Certificate } from "node:crypto";
import type { Client } from "../../api/client/client.ts";
import { type AcmeCertificate, AcmeCertificates } from "../../api/objects/acme-certificate.ts";
import { Ingresses, tlsEntriesOf } from "../../api/objects/ingress.ts";
import { keyOf, refInNamespace, refOf } from "../../api/objects/meta.ts";
import { Secrets, secretValue } from "../../api/objects/secret.ts";
import { formatDuration } from "../../api/schema/units.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { type Finding, finding } from "./finding.ts";

const CHECK = "https";
const NOTICE_MS = 21 * 86_400_000;

/** The certificates that Ingresses serve, as far as the user may read them. */
export async function checkCertificates(client: Client, now: number): Promise<Finding[]> {
  const readable = <T>(call: Promise<T>): Promise<T | undefined> =>
    ignoreErrors(["Forbidden", "NotFound"], call);
  const ingresses = (await readable(client.list(Ingresses)))?.items ?? [];
  const ordered = (await readable(client.list(AcmeCertificates)))?.items ?? [];
  const keys = new Set(
    ingresses.flatMap((ingress) =>
      tlsEntriesOf(ingress).map(({ secretName }) => keyOf(refInNamespace(ingress, secretName))),
    ),
  );
  const findings: Finding[] = [];
  for (const key of keys) {
    const pem = secretValue(await readable(client.get(Secrets, refOf(key))), "tls.crt");
    const order = ordered.find(({ metadata }) => keyOf(metadata) === key);
    findings.push(...judge(key, pem && lifeOf(pem), order?.status, now));
  }
  const troubles = findings.filter(({ verdict }) => verdict !== "ok");
  return troubles.length > 0 || findings.length === 0
    ? troubles
    : [finding(CHECK, "ok", `${findings.length} of ${findings.length} certificates are valid`)];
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
): Finding[] {
  const isOurs = order !== undefined && order.phase !== "Supplied";
  const failure = order?.message && `The authority says: ${order.message}`;
  if (life === undefined) {
    return failure ? [finding(CHECK, "warn", `${key} could not be obtained. ${failure}`)] : [];
  }
  const left = life.to - now;
  const remedy =
    failure ?? (isOurs ? "Does a server run with --acme-email?" : "Replace the Secret.");
  if (left <= 0) return [finding(CHECK, "fail", `${key} has expired. ${remedy}`)];
  // One of ours is renewed with a third of its life left, so by a quarter that is overdue.
  const isNear = left < (isOurs ? (life.to - life.from) / 4 : NOTICE_MS);
  return isNear || failure
    ? [finding(CHECK, "warn", `${key} expires in ${formatDuration(left)}. ${remedy}`)]
    : [finding(CHECK, "ok", key)];
}
