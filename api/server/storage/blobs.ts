import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { readdir, stat, unlink, utimes } from "node:fs/promises";
import { join } from "node:path";
import type { Bytes } from "../../../system/bytes.ts";
import { unlessMissing } from "../../../system/errors.ts";
import { writeDurably } from "../../../system/files.ts";
import { PARTIAL_SUFFIX, removeAbandonedFiles } from "../../../system/partial-files.ts";
import { removeTree } from "../../../system/trees.ts";

export const SHELVES = ["logs", "artifacts", "objects", "content", "results"] as const;

/** Each blob belongs to an object, and goes when that object does. */
export interface BlobOwner {
  ownerUid: string;
  shelf: (typeof SHELVES)[number];
}

export interface BlobId extends BlobOwner {
  name: string;
}

/** Large data, as files at `OWNER-UID/SHELF/NAME`. */
export class Blobs {
  readonly #root: string;

  constructor(root: string) {
    this.#root = root;
  }

  /** Stores nothing if the stream fails. */
  async put(id: BlobId, content: Bytes): Promise<{ size: number; sha256: string }> {
    const hash = createHash("sha256");
    const result = { size: 0, sha256: "" };
    async function* measured(): Bytes {
      for await (const chunk of content) {
        hash.update(chunk);
        result.size += chunk.length;
        yield chunk;
      }
      result.sha256 = hash.digest("hex");
    }
    await writeDurably(this.#path(id), measured());
    return result;
  }

  async size(id: BlobId): Promise<number | undefined> {
    return (await unlessMissing(stat(this.#path(id))))?.size;
  }

  /** Marks it as just written. Returns false if there is no such blob. */
  async touch(id: BlobId, now: number): Promise<boolean> {
    return (
      (await unlessMissing(utimes(this.#path(id), now / 1000, now / 1000).then(() => true))) ??
      false
    );
  }

  async touchedAt(id: BlobId): Promise<number | undefined> {
    return (await unlessMissing(stat(this.#path(id))))?.mtimeMs;
  }

  async *read(id: BlobId): Bytes {
    yield* createReadStream(this.#path(id));
  }

  async remove(id: BlobId): Promise<void> {
    await unlessMissing(unlink(this.#path(id)));
  }

  async list({ ownerUid, shelf }: BlobOwner): Promise<string[]> {
    const files = (await unlessMissing(readdir(join(this.#root, safe(ownerUid), shelf)))) ?? [];
    return files
      .filter((file) => !file.endsWith(PARTIAL_SUFFIX))
      .map(decodeURIComponent)
      .toSorted();
  }

  async owners(): Promise<string[]> {
    const names = (await unlessMissing(readdir(this.#root))) ?? [];
    return names.filter((name) => /^[0-9a-f-]{36}$/.test(name));
  }

  /** Removes what a server was receiving when it was killed. */
  async removeAbandonedUploads(): Promise<void> {
    for (const ownerUid of await this.owners()) {
      for (const shelf of SHELVES) await removeAbandonedFiles(join(this.#root, ownerUid, shelf));
    }
  }

  removeOwner(ownerUid: string): Promise<void> {
    return removeTree(join(this.#root, safe(ownerUid)));
  }

  #path({ ownerUid, shelf, name }: BlobId): string {
    return join(this.#root, safe(ownerUid), safe(shelf), safe(name));
  }
}

/** One path segment, whatever the text. */
function safe(name: string): string {
  return encodeURIComponent(name).replaceAll(/^\.|\.(?=partial$)/g, "%2E");
}
