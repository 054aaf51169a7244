// Packs and unpacks the trees of files that tasks leave, whatever is in them.

import { isUtf8 } from "node:buffer";
import { constants, type Stats } from "node:fs";
import { lstat, open, readlink, realpath } from "node:fs/promises";
import { basename } from "node:path";
import { MAX_ARTIFACT_BYTES } from "../../../../api/schema/limits.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { isSystemError, unlessMissing } from "../../../../system/errors.ts";
import { childPath, namesInFolder } from "../../../../system/trees.ts";
import { StartError } from "../runtime.ts";
import {
  encodeHeader,
  END_OF_ARCHIVE,
  paddingAfter,
  shownName,
  type TarEntry,
} from "../../../../system/tar.ts";

const CHUNK_BYTES = 2 ** 16;

/**
 * A tar archive whose one root entry is the file or folder at `path`, which its user calls `shown`.
 * Special files, and files that vanish meanwhile, are left out. Every failure is a StartError.
 */
export async function* packTree(
  path: string,
  shown: string,
  signal: AbortSignal,
  maxBytes: number = MAX_ARTIFACT_BYTES,
): Bytes {
  try {
    const root = await unlessMissing(realpath(path, { encoding: "buffer" }));
    const stats = root && (await lstat(root));
    if (root === undefined) {
      throw new StartError(
        "attempt",
        "ArtifactMissing",
        `it left nothing at ${shown} to save as an artifact`,
      );
    }
    if (!(stats?.isFile() || stats?.isDirectory())) {
      throw new StartError(
        "attempt",
        "ArtifactMissing",
        `${shown} is a special file, which cannot be an artifact`,
      );
    }
    const name = basename(isUtf8(root) ? root.toString() : path) || "root";
    yield* new Packer(signal, maxBytes).add(root, Buffer.from(name).toString("latin1"));
    yield END_OF_ARCHIVE;
  } catch (error) {
    if (!isSystemError(error)) throw error;
    throw unreadable(`${shown} cannot be saved as an artifact: ${error.message.slice(0, 300)}`);
  }
}

function unreadable(message: string): StartError {
  return new StartError("attempt", "ArtifactUnreadable", message);
}

class Packer {
  readonly #signal: AbortSignal;
  /** By device and inode, the first name of each file that has several. */
  readonly #linked = new Map<string, string>();
  #room: number;

  constructor(signal: AbortSignal, maxBytes: number) {
    this.#room = maxBytes;
    this.#signal = signal;
  }

  async *add(root: Buffer, rootName: string): Bytes {
    const pending = [{ path: root, name: rootName }];
    for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
      this.#signal.throwIfAborted();
      const { path, name } = next;
      const stats = await unlessMissing(lstat(path));
      if (stats?.isFile()) yield* this.#file(path, name);
      else if (stats?.isSymbolicLink()) {
        const target = await unlessMissing(readlink(path, { encoding: "latin1" }));
        if (target !== undefined) yield headerOf(stats, { path: name, type: "symlink", target });
      } else if (stats?.isDirectory()) {
        yield headerOf(stats, { path: `${name}/`, type: "folder" });
        const children = (await unlessMissing(namesInFolder(path))) ?? [];
        for (const child of children.toSorted((a, b) => b.compare(a))) {
          pending.push({
            path: childPath(path, child),
            name: `${name}/${child.toString("latin1")}`,
          });
        }
      }
    }
  }

  async *#file(path: Buffer, name: string): Bytes {
    // It may have become a link or a FIFO since it was looked at.
    const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
    const file = await unlessMissing(open(path, flags));
    if (file === undefined) return;
    try {
      const stats = await file.stat();
      if (!stats.isFile()) return;
      const inode = `${stats.dev} ${stats.ino}`;
      const target = this.#linked.get(inode);
      if (target !== undefined && stats.nlink > 1) {
        return yield headerOf(stats, { path: name, type: "hardlink", target });
      }
      if (stats.nlink > 1) this.#linked.set(inode, name);

      // A sparse file is refused before its zeros are sent.
      this.#room -= stats.size;
      if (this.#room < 0) {
        throw new StartError(
          "attempt",
          "ArtifactRefused",
          `${shownName(name)} takes the artifact over the limit of 1 GiB`,
        );
      }
      yield headerOf(stats, { path: name, type: "file", size: stats.size });
      for (let left = stats.size; left > 0;) {
        this.#signal.throwIfAborted();
        const { buffer, bytesRead } = await file.read(
          Buffer.allocUnsafe(Math.min(left, CHUNK_BYTES)),
        );
        if (bytesRead === 0) throw unreadable(`${shownName(name)} shrank while it was being saved`);
        left -= bytesRead;
        yield buffer.subarray(0, bytesRead);
      }
      yield paddingAfter(stats.size);
    } finally {
      await file.close();
    }
  }
}

function headerOf(
  stats: Stats,
  fields: Pick<TarEntry, "path" | "type"> & Partial<TarEntry>,
): Buffer {
  const mode = stats.mode & 0o7777;
  return encodeHeader({
    target: "",
    size: 0,
    uid: 0,
    gid: 0,
    mode,
    mtime: stats.mtimeMs / 1000,
    ...fields,
  });
}
