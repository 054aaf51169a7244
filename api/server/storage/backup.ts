import { createReadStream } from "node:fs";
import { pipeline, Readable } from "node:stream";
import { createGunzip, createGzip } from "node:zlib";
import { type Bytes, lines } from "../../../system/bytes.ts";
import { randomHex } from "../../../system/digest.ts";
import { checkFormat, codeOf, messageOf } from "../../../system/errors.ts";
import { dig, trusted } from "../../../system/json.ts";
import { type Entry, scan, type Store } from "../../store/store.ts";
import type { BlobId, Blobs } from "./blobs.ts";
import { type ClusterKey, readClusterKey, writeClusterKey } from "./cluster-key.ts";
import { type ClusterRecord, fingerprintOf, RECORD_KEY, STORE_FORMAT } from "./cluster-record.ts";

const BACKUP_FORMAT = 1;

/** A backup is these, one JSON line each, in gzip. A blob's chunks follow it and end with an empty one. */
type Line =
  | { line: "orchctl-backup"; format: number; key: ClusterKey; record: ClusterRecord }
  | { line: "entry"; key: string; value: string }
  | { line: "blob"; id: BlobId }
  | { line: "chunk"; base64: string }
  | { line: "end" };

type Header = Extract<Line, { line: "orchctl-backup" }>;

/** The store at one revision, the cluster's key, and the blobs. */
export async function backUp(from: {
  store: Store;
  blobs: Blobs;
  key: ClusterKey;
  record: ClusterRecord;
}): Promise<Bytes> {
  const entries: Entry[] = [];
  await scan(from.store, "objects/", (entry) => entries.push(entry));

  async function* all(): AsyncIterable<Line> {
    yield { line: "orchctl-backup", format: BACKUP_FORMAT, key: from.key, record: from.record };
    for (const { key, value } of entries) yield { line: "entry", key, value };
    for (const ownerUid of await from.blobs.owners()) {
      for (const shelf of ["logs", "artifacts", "objects"] as const) {
        for (const name of await from.blobs.list({ ownerUid, shelf }))
          yield* blobLines(from.blobs, { ownerUid, shelf, name });
      }
    }
    yield { line: "end" };
  }
  async function* encoded(): AsyncIterable<string> {
    for await (const line of all()) yield `${JSON.stringify(line)}\n`;
  }
  // A failure destroys the returned stream, whose reader reports it.
  return pipeline(Readable.from(encoded()), createGzip({ level: 1 }), () => {});
}

async function* blobLines(blobs: Blobs, id: BlobId): AsyncIterable<Line> {
  const chunks = blobs.read(id)[Symbol.asyncIterator]();
  try {
    let next = await chunks.next();
    yield { line: "blob", id };
    for (; next.done !== true; next = await chunks.next())
      yield { line: "chunk", base64: next.value.toString("base64") };
    yield { line: "chunk", base64: "" };
  } catch (error) {
    // Its owner was deleted while the backup ran.
    if (codeOf(error) !== "ENOENT") throw error;
  } finally {
    await chunks.return?.();
  }
}

async function* read(path: string): AsyncGenerator<Line> {
  for await (const text of lines(
    pipeline(createReadStream(path), createGunzip(), () => {}),
    2 ** 24,
  ))
    yield trusted(JSON.parse(text));
}

/** Reads a whole backup without using it, and returns its header. */
async function verify(path: string): Promise<Header> {
  let first: Line | undefined;
  let last: Line | undefined;
  try {
    for await (last of read(path)) {
      first ??= last;
      if (dig(first, ["format"]) !== BACKUP_FORMAT) break;
    }
  } catch (error) {
    throw new Error(`${path} is not a whole orchctl backup: ${messageOf(error)}`, { cause: error });
  }
  if (first?.line !== "orchctl-backup") throw new Error(`${path} is not an orchctl backup`);
  checkFormat(path, first.format, BACKUP_FORMAT);
  checkFormat(`the store in ${path}`, first.record.format, STORE_FORMAT);
  if (last?.line !== "end") throw new Error(`${path} is not a whole orchctl backup: it ends early`);
  return first;
}

/** Fills a store from a backup, and returns the number of objects. */
export async function restore(
  path: string,
  into: { store: Store; blobs: Blobs; dataDir: string; replace?: boolean },
): Promise<number> {
  const { store, blobs, dataDir, replace } = into;
  const header = await verify(path);
  const existing = await store.get(RECORD_KEY);
  if (existing !== undefined) {
    const held = trusted<ClusterRecord>(JSON.parse(existing.value));
    checkFormat("the store", held.format, STORE_FORMAT);
    if (held.keyFingerprint !== header.record.keyFingerprint)
      throw new Error("the store holds another cluster. Restore into an empty one.");
    if (!held.restoring && !replace)
      throw new Error("the store already holds a cluster. To lose what it holds, add --replace.");
  }
  const present = await readClusterKey(dataDir);
  if (present !== undefined && fingerprintOf(present) !== fingerprintOf(header.key)) {
    throw new Error(`${dataDir} belongs to another cluster. Choose a new --data-dir.`);
  }

  const put = async (key: string, value: string | undefined): Promise<void> => {
    const revision = await store.write({
      key,
      value,
      revision: (await store.get(key))?.revision ?? 0,
    });
    if (revision === undefined)
      throw new Error(
        "something else is writing to the store. Stop every server, and restore again.",
      );
  };
  const record: ClusterRecord = { ...header.record, epoch: randomHex(8) };
  await put(RECORD_KEY, JSON.stringify({ ...record, restoring: true }));
  const leftovers: string[] = [];
  await scan(store, "objects/", ({ key }) => leftovers.push(key));
  for (const key of leftovers) await put(key, undefined);
  await writeClusterKey(dataDir, header.key);

  let objects = 0;
  let batch: { key: string; value: string }[] = [];
  const source = read(path);
  for await (const line of source) {
    if (line.line === "entry") batch.push(line);
    if (line.line !== "entry" || batch.length === 64) {
      objects += (await Promise.all(batch.map(({ key, value }) => put(key, value)))).length;
      batch = [];
    }
    if (line.line === "blob") await blobs.put(line.id, chunksOf(source));
  }
  await put(RECORD_KEY, JSON.stringify(record));
  return objects;
}

async function* chunksOf(source: AsyncGenerator<Line>): Bytes {
  for (
    let next = await source.next();
    next.done !== true && next.value.line === "chunk" && next.value.base64 !== "";
    next = await source.next()
  ) {
    yield Buffer.from(next.value.base64, "base64");
  }
}
