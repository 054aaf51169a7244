import { join } from "node:path";
import { bytesOf, collect } from "../../../system/bytes.ts";
import type { Clock } from "../../../system/clock.ts";
import { InputError, unlessMissing } from "../../../system/errors.ts";
import { readText, writeDurably } from "../../../system/files.ts";
import { isApiError } from "../../wire/status.ts";
import { allBlobs, type Blobs, SHELVES } from "./blobs.ts";
import { FileBlobs } from "./file-blobs.ts";
import type { Bucket, S3Options } from "./s3-bucket.ts";

export interface BlobLocation {
  folder: string;
  /** With it, whatever is in the folder is moved there. */
  s3?: S3Options;
}

/** In the bucket: the cluster that it belongs to. Each cluster erases the blobs that it does not know. */
const CLUSTER_KEY = "cluster";
/** In the folder: where the blobs are now. */
const MOVED_FILE = "moved-to";

/** `report` hears of a move, and of an outage that a server can start in spite of. */
export async function openBlobs(
  { folder, s3 }: BlobLocation,
  fingerprint: string,
  { clock, report }: { clock: Clock; report(message: string): void },
): Promise<Blobs> {
  const files = new FileBlobs(folder);
  const marker = join(folder, MOVED_FILE);
  const movedTo = (await readText(marker))?.trim();
  const url = s3 && `s3://${s3.bucket}/${s3.prefix}`;
  if (movedTo !== undefined && movedTo !== url) {
    throw new InputError(
      `this cluster's blobs are in ${movedTo}, so give that as --blob-url. If you have copied them elsewhere, delete ${marker}.`,
    );
  }
  if (s3 === undefined) return files;

  const [{ Bucket }, { S3Blobs }] = [await import("./s3-bucket.ts"), await import("./s3-blobs.ts")];
  const bucket = new Bucket(s3, clock);
  const blobs = new S3Blobs(bucket, clock);
  try {
    await claim(bucket, `${url}`, fingerprint);
    if (movedTo === undefined) await writeDurably(marker, `${url}\n`);
    const owners = await files.owners();
    if (owners.length > 0) report(`moving the blobs in ${folder} to ${url}`);
    for await (const id of allBlobs(files, SHELVES)) {
      await unlessMissing(blobs.put(id, files.read(id)));
      await files.remove(id);
    }
    for (const owner of owners) await files.removeOwner(owner);
  } catch (error) {
    // Once the bucket is known to be right, its outage must not keep the cluster down.
    if (movedTo === undefined || !isApiError(error, "ServiceUnavailable")) throw error;
    report(error.message);
  }
  return blobs;
}

async function claim(bucket: Bucket, url: string, fingerprint: string): Promise<void> {
  const holder = (await unlessMissing(collect(bucket.read(CLUSTER_KEY))))?.toString();
  if (holder === undefined) await bucket.put(CLUSTER_KEY, bytesOf(fingerprint));
  else if (holder !== fingerprint) {
    throw new InputError(`${url} holds another cluster's blobs. Choose another prefix.`);
  }
}
