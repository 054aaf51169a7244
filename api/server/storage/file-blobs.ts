import { createReadStream } from "node:fs";
import { readdir, stat, unlink, utimes } from "node:fs/promises";
import { join } from "node:path";
import type { Bytes } from "../../../system/bytes.ts";
import { unlessMissing } from "../../../system/errors.ts";
import { writeDurably } from "../../../system/files.ts";
import { byText } from "../../../system/json.ts";
import { PARTIAL_SUFFIX, removeAbandonedFiles } from "../../../system/partial-files.ts";
import { removeTree } from "../../../system/trees.ts";
import {
  type BlobEntry,
  type BlobId,
  type BlobOwner,
  blobPath,
  type Blobs,
  isOwnerUid,
  measured,
  segmentOf,
  SHELVES,
  type Stored,
} from "./blobs.ts";

export class FileBlobs implements Blobs {
  readonly #root: string;

  constructor(root: string) {
    this.#root = root;
  }

  put(id: BlobId, content: Bytes): Promise<Stored> {
    return measured(content, (source) => writeDurably(this.#path(id), source));
  }

  async size(id: BlobId): Promise<number | undefined> {
    return (await unlessMissing(stat(this.#path(id))))?.size;
  }

  async touch(id: BlobId, now: number): Promise<boolean> {
    const touched = utimes(this.#path(id), now / 1000, now / 1000).then(() => true);
    return (await unlessMissing(touched)) ?? false;
  }

  async *read(id: BlobId): Bytes {
    yield* createReadStream(this.#path(id));
  }

  async remove(id: BlobId): Promise<void> {
    await unlessMissing(unlink(this.#path(id)));
  }

  async list({ ownerUid, shelf }: BlobOwner): Promise<BlobEntry[]> {
    const folder = join(this.#root, segmentOf(ownerUid), shelf);
    const files = (await unlessMissing(readdir(folder))) ?? [];
    const entries = await Promise.all(
      files
        .filter((file) => !file.endsWith(PARTIAL_SUFFIX))
        .map(async (file) => {
          const stats = await unlessMissing(stat(join(folder, file)));
          const name = decodeURIComponent(file);
          return stats ? [{ name, size: stats.size, touchedAt: stats.mtimeMs }] : [];
        }),
    );
    return entries.flat().toSorted((a, b) => byText(a.name, b.name));
  }

  async owners(): Promise<string[]> {
    return ((await unlessMissing(readdir(this.#root))) ?? []).filter(isOwnerUid);
  }

  async removeAbandonedUploads(): Promise<void> {
    for (const ownerUid of await this.owners()) {
      for (const shelf of SHELVES) await removeAbandonedFiles(join(this.#root, ownerUid, shelf));
    }
  }

  removeOwner(ownerUid: string): Promise<void> {
    return removeTree(join(this.#root, segmentOf(ownerUid)));
  }

  #path(id: BlobId): string {
    return join(this.#root, blobPath(id));
  }
}
