import { createReadStream } from "node:fs";
import { pipeline, Readable } from "node:stream";
import { createGunzip, createGzip } from "node:zlib";
import { type Bytes, lines } from "../../../system/bytes.ts";
import { checkFormat, codeOf } from "../../../system/errors.ts";
import { getPath, parseJson, textAt } from "../../../system/json.ts";
import { type Entry, scan, type Store } from "../../store/store.ts";
import { allBlobs, type BlobId, type Blobs, SHELVES } from "./blobs.ts";
import { CLUSTER_KEY_FORMAT, type ClusterKey, isClusterKey } from "./cluster-key.ts";
import { type ClusterRecord, isRecord, STORE_FORMAT } from "./cluster-record.ts";
import { parseStoreKey } from "./codec.ts";

/** Version 2 may hold the namespaces' content. */
const BACKUP_FORMAT = 2;
/** Results only save time, and replaced tasks' logs would make up most of every backup. */
const BACKED_UP = SHELVES.filter((shelf) => shelf !== "results" && shelf !== "history");
const MAX_LINE_BYTES = 2 ** 24;

/** A backup is these, one JSON line each, in gzip. A blob's chunks follow it and end with an empty one. */
export type Line =
  | { line: "orchctl-backup"; format: number; key: ClusterKey; record: ClusterRecord }
  | { line: "entry"; key: string; value: string }
  | { line: "blob"; id: BlobId }
  | { line: "chunk"; base64: string }
  | { line: "end" };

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
    for await (const id of allBlobs(from.blobs, BACKED_UP)) yield* blobLines(from.blobs, id);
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
    for (; next.done !== true; next = await chunks.next()) {
      yield { line: "chunk", base64: next.value.toString("base64") };
    }
    yield { line: "chunk", base64: "" };
  } catch (error) {
    // Its owner was deleted while the backup ran.
    if (codeOf(error) !== "ENOENT") throw error;
  } finally {
    await chunks.return?.();
  }
}

/** The lines of a backup. Throws if one is not of this format. */
export async function* readBackup(path: string): AsyncGenerator<Line> {
  // A failure destroys the last stream, whose reader reports it.
  const content = pipeline(createReadStream(path), createGunzip(), () => {});
  let number = 0;
  for await (const text of lines(content, MAX_LINE_BYTES)) {
    const line = parseJson(text);
    if (++number === 1) {
      checkFormat(path, Number(getPath(line, ["format"])), BACKUP_FORMAT);
      checkFormat(
        `the store in ${path}`,
        Number(getPath(line, ["record", "format"])),
        STORE_FORMAT,
      );
      checkFormat(
        `the key in ${path}`,
        Number(getPath(line, ["key", "format"])),
        CLUSTER_KEY_FORMAT,
      );
    }
    if (!isLine(line)) throw new Error(`line ${number} is damaged`);
    yield line;
  }
}

function isLine(line: unknown): line is Line {
  switch (getPath(line, ["line"])) {
    case "orchctl-backup":
      return isClusterKey(getPath(line, ["key"])) && isRecord(getPath(line, ["record"]));
    case "entry":
      return (
        parseStoreKey(textAt(line, "key") ?? "") !== undefined &&
        typeof getPath(line, ["value"]) === "string"
      );
    case "blob":
      return (
        SHELVES.some((shelf) => shelf === textAt(line, "id", "shelf")) &&
        ["ownerUid", "name"].every((field) => textAt(line, "id", field) !== undefined)
      );
    case "chunk":
      return typeof getPath(line, ["base64"]) === "string";
    default:
      return getPath(line, ["line"]) === "end";
  }
}
