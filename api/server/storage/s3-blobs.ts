import pLimit from "p-limit";
import type { Bytes } from "../../../system/bytes.ts";
import type { Clock } from "../../../system/clock.ts";
import { unlessMissing } from "../../../system/errors.ts";
import { byText } from "../../../system/json.ts";
import {
  type BlobEntry,
  type BlobId,
  type BlobOwner,
  blobPath,
  type Blobs,
  isOwnerUid,
  measured,
  segmentOf,
  type Stored,
} from "./blobs.ts";
import type { Bucket } from "./s3-bucket.ts";

/** Another server may be in the middle of a younger one. */
const ABANDONED_MS = 24 * 3_600_000;
/** S3 copies nothing larger in one call. */
const MAX_TOUCHED_BYTES = 5 * 2 ** 30;
const REMOVALS_AT_ONCE = 8;

export class S3Blobs implements Blobs {
  readonly #bucket: Bucket;
  readonly #clock: Clock;
  readonly #removals = pLimit(REMOVALS_AT_ONCE);

  constructor(bucket: Bucket, clock: Clock) {
    this.#bucket = bucket;
    this.#clock = clock;
  }

  put(id: BlobId, content: Bytes): Promise<Stored> {
    return measured(content, (source) => this.#bucket.put(blobPath(id), source));
  }

  async size(id: BlobId): Promise<number | undefined> {
    return (await unlessMissing(this.#bucket.head(blobPath(id))))?.size;
  }

  async touch(id: BlobId): Promise<boolean> {
    const size = await this.size(id);
    if (size === undefined || size > MAX_TOUCHED_BYTES) return size !== undefined;
    return (await unlessMissing(this.#bucket.touch(blobPath(id)).then(() => true))) ?? false;
  }

  read(id: BlobId): Bytes {
    return this.#bucket.read(blobPath(id));
  }

  async remove(id: BlobId): Promise<void> {
    await unlessMissing(this.#bucket.remove(blobPath(id)));
  }

  async list(shelf: BlobOwner): Promise<BlobEntry[]> {
    const folder = blobPath({ ...shelf, name: "" });
    const { objects } = await this.#bucket.list(folder);
    return objects
      .map(({ key, size, modifiedAt }) => ({
        name: decodeURIComponent(key.slice(folder.length)),
        size,
        touchedAt: modifiedAt,
      }))
      .toSorted((a, b) => byText(a.name, b.name));
  }

  async owners(): Promise<string[]> {
    return (await this.#bucket.list("", "/")).folders.filter(isOwnerUid);
  }

  /** A Run's deletion calls this for thousands of tasks at once. */
  removeOwner(ownerUid: string): Promise<void> {
    return this.#removals(async () => {
      const { objects } = await this.#bucket.list(`${segmentOf(ownerUid)}/`);
      for (const { key } of objects) await unlessMissing(this.#bucket.remove(key));
    });
  }

  removeAbandonedUploads(): Promise<void> {
    return this.#bucket.abortUploadsBefore(this.#clock.date() - ABANDONED_MS);
  }
}
