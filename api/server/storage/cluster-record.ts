import { randomHex } from "../../../system/digest.ts";
import { checkFormat } from "../../../system/errors.ts";
import { isCidr } from "../../../system/ipv4.ts";
import { getPath, parseJson, textAt } from "../../../system/json.ts";
import type { Store } from "../../store/store.ts";
import {
  CLUSTER_KEY_FILE,
  CLUSTER_KEY_FORMAT,
  type ClusterKey,
  derive,
  readClusterKey,
  writeClusterKey,
} from "./cluster-key.ts";
import { StoreMark } from "./store-mark.ts";

export const STORE_FORMAT = 1;
export const RECORD_KEY = "cluster";

export interface Ranges {
  clusterCidr: string;
  serviceCidr: string;
}

export const DEFAULT_RANGES: Ranges = {
  clusterCidr: "10.208.0.0/12",
  serviceCidr: "10.207.0.0/16",
};

/** What the store says about itself. */
export interface ClusterRecord extends Ranges {
  format: number;
  /** New with each restore. */
  epoch: string;
  /** When it was last restored, in milliseconds since 1970. */
  restoredAt?: number;
  keyFingerprint: string;
  /** Set while a restore is under way, and after one that was cut short. */
  restoring?: boolean;
}

export interface BootstrapOptions {
  dataDir: string;
  ranges: Partial<Ranges>;
  /** Absent for a throwaway cluster. */
  mark: StoreMark | undefined;
  makeAuthority(): Promise<ClusterKey["authority"]>;
}

/** Opens the cluster in `store`, bootstrapping it if the store is empty. */
export async function openCluster(
  store: Store,
  options: BootstrapOptions,
): Promise<{ key: ClusterKey; record: ClusterRecord }> {
  const entry = await store.get(RECORD_KEY);
  if (entry === undefined) {
    await bootstrap(store, options);
    return openCluster(store, options);
  }
  const record = parseRecord(entry.value);
  if (record === undefined) {
    throw new Error(
      `the store's row "${RECORD_KEY}" is damaged. Run \`orchctl restore BACKUP --replace\`.`,
    );
  }
  if (record.restoring) {
    throw new Error("a restore into this store did not finish. Run `orchctl restore` again.");
  }
  const key = await readClusterKey(options.dataDir);
  if (key === undefined || fingerprintOf(key) !== record.keyFingerprint) {
    const state = key === undefined ? "has no" : "has another cluster's";
    throw new Error(
      `the store holds a cluster, and ${options.dataDir} ${state} ${CLUSTER_KEY_FILE}. Copy that file from the data folder of the cluster's first server.`,
    );
  }
  for (const [flag, field] of [
    ["--cluster-cidr", "clusterCidr"],
    ["--service-cidr", "serviceCidr"],
  ] as const) {
    if ((options.ranges[field] ?? record[field]) !== record[field]) {
      throw new Error(
        `${flag} was fixed at ${record[field]} when the cluster was first started, and cannot be changed`,
      );
    }
  }
  await options.mark?.check(record, await store.head());
  return { key, record };
}

/** Undefined if it is damaged. Throws if a later release wrote it. */
export function parseRecord(text: string): ClusterRecord | undefined {
  const value = parseJson(text);
  checkFormat("the store", Number(getPath(value, ["format"])), STORE_FORMAT);
  return isRecord(value) ? value : undefined;
}

export function isRecord(value: unknown): value is ClusterRecord {
  return (
    getPath(value, ["format"]) === STORE_FORMAT &&
    ["epoch", "keyFingerprint"].every((field) => textAt(value, field) !== undefined) &&
    ["clusterCidr", "serviceCidr"].every((field) => isCidr(textAt(value, field) ?? ""))
  );
}

export function fingerprintOf(key: ClusterKey): string {
  return derive(key, "fingerprint").toString("hex");
}

/** The key is saved first, so that the store never holds what no file can read. */
async function bootstrap(store: Store, options: BootstrapOptions): Promise<void> {
  let key = await readClusterKey(options.dataDir);
  await options.mark?.beginBootstrap(key !== undefined);
  if (key === undefined) {
    key = {
      format: CLUSTER_KEY_FORMAT,
      secret: randomHex(32),
      authority: await options.makeAuthority(),
    };
    await writeClusterKey(options.dataDir, key);
  }
  const record: ClusterRecord = {
    format: STORE_FORMAT,
    epoch: randomHex(8),
    keyFingerprint: fingerprintOf(key),
    clusterCidr: options.ranges.clusterCidr ?? DEFAULT_RANGES.clusterCidr,
    serviceCidr: options.ranges.serviceCidr ?? DEFAULT_RANGES.serviceCidr,
  };
  await store.write({ key: RECORD_KEY, revision: 0, value: JSON.stringify(record) });
}
