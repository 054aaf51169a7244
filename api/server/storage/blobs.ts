// Large data, which does not belong in the store. It is kept in a folder, or in S3.

import type { Bytes } from "../../../system/bytes.ts";
import { summed } from "../../../system/digest.ts";

export const SHELVES = ["logs", "artifacts", "objects", "content", "results", "history"] as const;

/** Each blob belongs to an object, and goes when that object does. */
export interface BlobOwner {
  ownerUid: string;
  shelf: (typeof SHELVES)[number];
}

export interface BlobId extends BlobOwner {
  name: string;
}

export interface BlobEntry {
  name: string;
  size: number;
  touchedAt: number;
}

export interface Stored {
  size: number;
  sha256: string;
}

export interface Blobs {
  /** Replaces it whole, or stores nothing if the stream fails. */
  put(id: BlobId, content: Bytes): Promise<Stored>;
  size(id: BlobId): Promise<number | undefined>;
  /** Marks it as just written. Returns false if there is no such blob. */
  touch(id: BlobId, now: number): Promise<boolean>;
  /** Throws an error with the code ENOENT if there is no such blob. */
  read(id: BlobId): Bytes;
  /** It need not exist. */
  remove(id: BlobId): Promise<void>;
  /** By name. */
  list(shelf: BlobOwner): Promise<BlobEntry[]>;
  owners(): Promise<string[]>;
  removeOwner(ownerUid: string): Promise<void>;
  /** Removes what a server was receiving when it was killed. */
  removeAbandonedUploads(): Promise<void>;
}

/** Has `write` store a stream, and returns what that came to. */
export async function measured(
  content: Bytes,
  write: (content: Bytes) => Promise<void>,
): Promise<Stored> {
  const stored = { size: 0, sha256: "" };
  async function* counted(): Bytes {
    for await (const chunk of summed(content, (sha256) => (stored.sha256 = sha256))) {
      stored.size += chunk.length;
      yield chunk;
    }
  }
  await write(counted());
  return stored;
}

/** `OWNER-UID/SHELF/NAME`, the same in a folder and in a bucket. */
export function blobPath({ ownerUid, shelf, name }: BlobId): string {
  return [ownerUid, shelf, name].map(segmentOf).join("/");
}

/** One path segment, whatever the text. */
export function segmentOf(name: string): string {
  return encodeURIComponent(name).replaceAll(/^\.|\.(?=partial$)/g, "%2E");
}

export function isOwnerUid(name: string): boolean {
  return /^[0-9a-f-]{36}$/.test(name);
}

export async function* allBlobs(
  blobs: Blobs,
  shelves: readonly BlobOwner["shelf"][],
): AsyncIterable<BlobId> {
  for (const ownerUid of await blobs.owners()) {
    for (const shelf of shelves) {
      for (const { name } of await blobs.list({ ownerUid, shelf })) yield { ownerUid, shelf, name };
    }
  }
}
