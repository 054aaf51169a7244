import { X509Certificate } from "node:crypto";
import { type Secret, secretValue } from "../../../api/objects/secret.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { exponential } from "../../../system/clock.ts";
import { sha256 } from "../../../system/digest.ts";

const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;

/**
 * Let's Encrypt allows a name 5 failed validations an hour, and suspends one that goes on failing more
 * than once a day. These waits make 4 tries in the first hour, and end at one a day.
 */
const REFUSAL_WAITS_MS = [1, 5, 15, 45, 120, 240, 480, 960, 1440].map(
  (minutes) => minutes * MINUTE_MS,
);

export interface Failure {
  message: string;
  /** The authority said no. Otherwise it could not be asked, which counts against no limit. */
  isRefusal: boolean;
  retryAfterMs?: number;
}

/** The counts include this failure. */
export function waitAfter(
  { failures, refusals }: { failures: number; refusals: number },
  { isRefusal, retryAfterMs = 0 }: Failure,
): number {
  const own = isRefusal
    ? (REFUSAL_WAITS_MS[refusals - 1] ?? 24 * HOUR_MS)
    : exponential(failures - refusals, 5000, HOUR_MS);
  return Math.max(own, Math.min(retryAfterMs, 7 * 24 * HOUR_MS));
}

/** What a certificate's Secret holds. */
export type Holding =
  | { state: "empty" }
  | { state: "supplied" }
  /** `renewAt` is 0 if it is for other hosts, or from another authority. */
  | { state: "ours"; notAfter: number; renewAt: number };

/** Marks a Secret's certificate as one that may be replaced. It stops matching if a user puts in another. */
export function issuedMark(certificate: Buffer | string, directory: string): string {
  return `${sha256(certificate)} ${directory}`;
}

export function holdingOf(
  secret: Secret | undefined,
  hosts: readonly string[],
  directory: string,
): Holding {
  if (Object.values(secret?.data ?? {}).every((value) => value === "")) return { state: "empty" };
  const pem = secretValue(secret, "tls.crt") ?? "";
  const mark = secret?.metadata.annotations?.[Annotation.acmeIssued];
  if (!mark?.startsWith(issuedMark(pem, ""))) return { state: "supplied" };

  const certificate = new X509Certificate(pem);
  const [notBefore, notAfter] = [
    Date.parse(certificate.validFrom),
    Date.parse(certificate.validTo),
  ];
  const fits =
    mark === issuedMark(pem, directory) &&
    hosts.every((host) => certificate.checkHost(host) !== undefined);
  // With a third of its life left, as Let's Encrypt advises for lives of any length.
  return { state: "ours", notAfter, renewAt: fits ? notAfter - (notAfter - notBefore) / 3 : 0 };
}
