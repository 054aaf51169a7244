import { createHmac, createPrivateKey, X509Certificate } from "node:crypto";
import { join } from "node:path";
import { sha256 } from "../../../system/digest.ts";
import { checkFormat, codeOf } from "../../../system/errors.ts";
import { readText, writeDurably } from "../../../system/files.ts";
import { getPath, parseJson, textAt } from "../../../system/json.ts";

export const CLUSTER_KEY_FILE = "cluster.key";

/** Everything that the servers of one cluster share outside the store. */
export interface ClusterKey {
  format: number;
  /** Hexadecimal. The keys for Secrets and for talk between servers are derived from it. */
  secret: string;
  /** Absent in a throwaway cluster that never listens. */
  authority?: { cert: string; key: string };
}

export const CLUSTER_KEY_FORMAT = 1;

export async function readClusterKey(dataDir: string): Promise<ClusterKey | undefined> {
  const path = join(dataDir, CLUSTER_KEY_FILE);
  const text = await readText(path);
  if (text === undefined) return undefined;
  const key = parseJson(text);
  checkFormat(path, Number(getPath(key, ["format"])), CLUSTER_KEY_FORMAT);
  if (!isClusterKey(key)) {
    throw new Error(
      `${path} is damaged. Copy it from another server of this cluster, or move it aside and run \`orchctl restore BACKUP --replace\`: every backup holds it.`,
    );
  }
  return key;
}

export function isClusterKey(value: unknown): value is ClusterKey {
  if (getPath(value, ["format"]) !== CLUSTER_KEY_FORMAT) return false;
  if (!/^[0-9a-f]{64}$/.test(textAt(value, "secret") ?? "")) return false;
  const authority = getPath(value, ["authority"]);
  return (
    authority === undefined ||
    parseKeyPair(textAt(authority, "cert") ?? "", textAt(authority, "key") ?? "") !== undefined
  );
}

/** The certificate, unless either PEM is damaged or the two do not belong together. */
export function parseKeyPair(cert: string, key: string): X509Certificate | undefined {
  try {
    const certificate = new X509Certificate(cert);
    return certificate.checkPrivateKey(createPrivateKey(key)) ? certificate : undefined;
  } catch (error) {
    if (codeOf(error)?.startsWith("ERR_OSSL") === true) return undefined;
    throw error;
  }
}

export function writeClusterKey(dataDir: string, key: ClusterKey): Promise<void> {
  return writeDurably(join(dataDir, CLUSTER_KEY_FILE), `${JSON.stringify(key, undefined, 2)}\n`);
}

export function derive(key: ClusterKey, purpose: "secrets" | "peers" | "fingerprint"): Buffer {
  return createHmac("sha256", Buffer.from(key.secret, "hex")).update(purpose).digest();
}

export function caDigestOf(certificate: string): string {
  return sha256(new X509Certificate(certificate).raw);
}
