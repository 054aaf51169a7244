import type { Bytes } from "../../../system/bytes.ts";
import { type Clock, sleep } from "../../../system/clock.ts";
import { randomHex } from "../../../system/digest.ts";
import { messageOf, NewerFormatError } from "../../../system/errors.ts";
import { itemsAt, parseJson, textAt } from "../../../system/json.ts";
import { resourceOf } from "../../objects/definition.ts";
import { Leases } from "../../objects/lease.ts";
import { Snapshots } from "../../objects/snapshot.ts";
import { SYSTEM_NAMESPACE } from "../../objects/well-known.ts";
import { scan, type Store } from "../../store/store.ts";
import { mergePatch } from "../../wire/merge-patch.ts";
import { RENEW_MS, SERVER_LEASES } from "../nodes/peers.ts";
import pLimit from "p-limit";
import { type Line, readBackup } from "./backup.ts";
import type { Blobs } from "./blobs.ts";
import { readClusterKey, writeClusterKey } from "./cluster-key.ts";
import { type ClusterRecord, fingerprintOf, parseRecord, RECORD_KEY } from "./cluster-record.ts";
import { storeKey } from "./codec.ts";
import { type BlobLocation, openBlobs } from "./open-blobs.ts";
import { StoreMark } from "./store-mark.ts";

type Header = Extract<Line, { line: "orchctl-backup" }>;

export interface RestoreTarget {
  store: Store;
  blobs: BlobLocation;
  dataDir: string;
  clock: Clock;
  replace?: boolean;
  /** Hears of whatever takes a while. */
  report?(message: string): void;
}

interface Row {
  key: string;
  value: string;
}

const WRITES_AT_ONCE = 64;
const LOOP_LEASES = storeKey(resourceOf(Leases), `${SYSTEM_NAMESPACE}/`);

/** Makes a store and its blobs what they were in a backup, and returns the number of objects. */
export async function restore(path: string, target: RestoreTarget): Promise<number> {
  const { store, dataDir, clock, report = () => {} } = target;
  const header = await verify(path);
  await checkTarget(header, target);
  const blobs = await openBlobs(target.blobs, header.record.keyFingerprint, { clock, report });

  const record: ClusterRecord = { ...header.record, epoch: randomHex(8), restoredAt: clock.date() };
  await put(store, RECORD_KEY, JSON.stringify({ ...record, restoring: true }));
  const leftovers: string[] = [];
  await scan(store, "objects/", ({ key }) => leftovers.push(key));
  await pLimit(WRITES_AT_ONCE).map(leftovers, (key) => put(store, key, undefined));
  for (const ownerUid of await blobs.owners()) await blobs.removeOwner(ownerUid);
  await writeClusterKey(dataDir, header.key);

  const objects = await copyContents(path, store, blobs);
  await new StoreMark(dataDir).reset(record, await store.head());
  await put(store, RECORD_KEY, JSON.stringify(record));
  return objects;
}

/** Reads a whole backup without using it, and returns its header. */
async function verify(path: string): Promise<Header> {
  let first: Line | undefined;
  let last: Line | undefined;
  try {
    for await (const line of readBackup(path)) {
      if (!mayFollow(last, line)) throw new Error("its parts are out of order");
      first ??= line;
      last = line;
    }
    if (first?.line !== "orchctl-backup" || last?.line !== "end") throw new Error("it ends early");
    return first;
  } catch (error) {
    if (error instanceof NewerFormatError) throw error;
    throw new Error(`${path} is not a whole orchctl backup: ${messageOf(error)}`, { cause: error });
  }
}

function mayFollow(previous: Line | undefined, { line }: Line): boolean {
  if (previous === undefined) return line === "orchctl-backup";
  if (previous.line === "blob" || (previous.line === "chunk" && previous.base64 !== "")) {
    return line === "chunk";
  }
  return previous.line !== "end" && line !== "chunk" && line !== "orchctl-backup";
}

/** Everything that can refuse a restore does so here, before the first write. */
async function checkTarget(header: Header, target: RestoreTarget): Promise<void> {
  const { store, dataDir, replace } = target;
  const existing = await store.get(RECORD_KEY);
  const held = existing && parseRecord(existing.value);
  if (held !== undefined && held.keyFingerprint !== header.record.keyFingerprint) {
    throw new Error("the store holds another cluster. Restore into an empty one.");
  }
  if (existing !== undefined && held?.restoring !== true && replace !== true) {
    throw new Error("the store already holds a cluster. To lose what it holds, add --replace.");
  }
  const key = await readClusterKey(dataDir);
  if (key !== undefined && fingerprintOf(key) !== fingerprintOf(header.key)) {
    throw new Error(`${dataDir} belongs to another cluster. Choose a new --data-dir.`);
  }
  if (await isInUse(target)) {
    throw new Error("a server is running on this store. Stop every server, and restore again.");
  }
}

/** Each server of a shared store keeps renewing a Lease, which a killed one leaves behind unchanged. */
async function isInUse({ store, clock, report }: RestoreTarget): Promise<boolean> {
  const { entries } = await store.list(SERVER_LEASES, { limit: 1 });
  if (entries.length === 0) return false;
  report?.("Checking that no server is running on this store...");
  const head = await store.head();
  for (const deadline = clock.now() + 1.25 * RENEW_MS; clock.now() < deadline;) {
    await sleep(clock, 200);
    if ((await store.head()) !== head) return true;
  }
  return false;
}

async function copyContents(path: string, store: Store, blobs: Blobs): Promise<number> {
  let objects = 0;
  let batch: Row[] = [];
  const source = readBackup(path);
  for await (const line of source) {
    const entry = line.line === "entry" ? asRestored(line) : undefined;
    if (entry !== undefined) batch.push(entry);
    if (line.line !== "entry" || batch.length === WRITES_AT_ONCE) {
      await Promise.all(batch.map(({ key, value }) => put(store, key, value)));
      objects += batch.length;
      batch = [];
    }
    if (line.line === "blob") await blobs.put(line.id, chunksOf(source));
  }
  return objects;
}

/** Without what was true only of the servers that made the backup. */
function asRestored({ key, value }: Row): Row | undefined {
  if (key.startsWith(LOOP_LEASES) && !key.startsWith(SERVER_LEASES)) {
    // The loops would stand still until their old leader's term had run out.
    return {
      key,
      value: JSON.stringify(mergePatch(parseJson(value), { spec: { holderIdentity: null } })),
    };
  }
  if (!key.startsWith(storeKey(resourceOf(Snapshots), ""))) return { key, value };
  // The backup of the cluster that was under way is this one, and cannot go on.
  const snapshot = parseJson(value);
  const isThisOne =
    textAt(snapshot, "status", "phase") === "Running" &&
    itemsAt(snapshot, "spec", "volumes").length === 0;
  return isThisOne ? undefined : { key, value };
}

async function put(store: Store, key: string, value: string | undefined): Promise<void> {
  const revision = (await store.get(key))?.revision ?? 0;
  if ((await store.write({ key, value, revision })) === undefined) {
    throw new Error(
      "something else is writing to the store. Stop every server, and restore again.",
    );
  }
}

async function* chunksOf(source: AsyncGenerator<Line>): Bytes {
  for (;;) {
    const next = await source.next();
    if (next.done === true || next.value.line !== "chunk" || next.value.base64 === "") return;
    yield Buffer.from(next.value.base64, "base64");
  }
}
