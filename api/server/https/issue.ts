// oxlint-disable-next-line import/no-unassigned-import -- the X.509 library needs it loaded first
import "reflect-metadata";
import { createPrivateKey, KeyObject, webcrypto } from "node:crypto";
import { isIP } from "node:net";
import * as x509 from "@peculiar/x509";
import { randomHex } from "../../../system/digest.ts";
import { AUTHORITY_NAME } from "../../objects/well-known.ts";

export interface KeyPair {
  cert: string;
  key: string;
}

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
/** Certificates start a day early, for machines whose clocks are behind. */
const SKEW_MS = 86_400_000;
const AUTHORITY_LIFETIME_MS = 100 * 365 * 86_400_000;

function pemOf(key: webcrypto.CryptoKey): string {
  return KeyObject.from(key).export({ type: "pkcs8", format: "pem" }).toString();
}

function validity(
  now: number,
  lifetimeMs: number,
): { serialNumber: string; notBefore: Date; notAfter: Date } {
  return {
    serialNumber: `01${randomHex(15)}`,
    notBefore: new Date(now - SKEW_MS),
    notAfter: new Date(now + lifetimeMs),
  };
}

export async function makeAuthority(now: number): Promise<KeyPair> {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const cert = await x509.X509CertificateGenerator.createSelfSigned({
    ...validity(now, AUTHORITY_LIFETIME_MS),
    name: `CN=${AUTHORITY_NAME} ${randomHex(4)}`,
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return { cert: `${cert.toString("pem")}\n`, key: pemOf(keys.privateKey) };
}

/** The certificate is followed by the authority's, which is how a joining agent first gets it. */
export async function issueCertificate(
  authority: KeyPair,
  names: readonly string[],
  now: number,
  lifetimeMs: number,
): Promise<KeyPair> {
  const issuer = new x509.X509Certificate(authority.cert);
  const der = createPrivateKey(authority.key).export({ type: "pkcs8", format: "der" });
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const cert = await x509.X509CertificateGenerator.create({
    ...validity(now, lifetimeMs),
    subject: "CN=orchctl server",
    issuer: issuer.subject,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey("pkcs8", der, ALGORITHM, false, ["sign"]),
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension(
        names.map((value) => ({ type: isIP(value) ? "ip" : "dns", value })),
      ),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return { cert: `${cert.toString("pem")}\n${authority.cert}`, key: pemOf(keys.privateKey) };
}
