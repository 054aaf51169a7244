import { createSecureContext } from "node:tls";
import { codeOf, messageOf } from "./errors.ts";

/** Why TLS cannot be served with this certificate and key, both in PEM. */
export function keyPairProblem(cert: Buffer | string, key: Buffer | string): string | undefined {
  try {
    createSecureContext({ cert, key });
    return undefined;
  } catch (error) {
    return codeOf(error) === "ERR_OSSL_X509_KEY_VALUES_MISMATCH"
      ? "the key is not that of the certificate"
      : `they are not a certificate and an unencrypted key in PEM (${messageOf(error)})`;
  }
}
