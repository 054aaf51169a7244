// A tree of files as a tar archive in pieces, cut so that an edit changes only the piece that it is in.

import { createHash } from "node:crypto";
import {
  closeSync,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
  type Stats,
} from "node:fs";
import { posix } from "node:path";
import type { Bytes, Piece } from "./bytes.ts";
import { sha256 } from "./digest.ts";
import { encodeHeader, END_OF_ARCHIVE, fileHeader, paddingAfter } from "./tar.ts";
import { childPath } from "./trees.ts";

/** One entry of the archive: something on disk, or a file that is given. */
export type Member = { name: string } & ({ path: Buffer; stats: Stats } | { content: Buffer });

/** A piece ends after about this many small files. Which ones depends only on their names. */
const FILES_PER_PIECE = 64;
const LARGE_FILE_BYTES = 2 ** 20;
const MAX_PIECE_BYTES = 8 * 2 ** 20;

type Part = Buffer | { path: Buffer; start: number; length: number };

/** `root` as `name`, and all that is under it and is wanted. Names are "latin1" strings. Special files are left out. */
export function* membersOf(
  root: Buffer,
  name: string,
  select: (name: string, isFolder: boolean) => { isWanted: boolean; mayHoldWanted: boolean },
): Iterable<Member> {
  const pending = [{ path: root, name }];
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    const stats = lstatSync(next.path, { throwIfNoEntry: false });
    if (!(stats?.isFile() || stats?.isDirectory() || stats?.isSymbolicLink())) continue;
    const { isWanted, mayHoldWanted } = select(next.name, stats.isDirectory());
    if (isWanted) yield { ...next, stats };
    if (!stats.isDirectory() || !mayHoldWanted) continue;
    for (const child of readdirSync(next.path, { encoding: "buffer" }).toSorted((a, b) =>
      b.compare(a),
    )) {
      pending.push({
        path: childPath(next.path, child),
        name: posix.join(next.name, child.toString("latin1")),
      });
    }
  }
}

/** Owners and times are left out, so that the same files give the same digests on any machine. */
export function packPieces(members: Iterable<Member>, modeOf: (stats: Stats) => number): Piece[] {
  const pieces: Piece[] = [];
  let parts: Part[] = [];
  let size = 0;
  const cut = (): void => {
    if (size > 0) pieces.push(pieceOf(parts, size));
    [parts, size] = [[], 0];
  };
  const add = (part: Part): void => {
    parts.push(part);
    size += part.length;
    if (size >= MAX_PIECE_BYTES) cut();
  };

  for (const member of members) {
    const isLarge = "stats" in member && member.stats.size >= LARGE_FILE_BYTES;
    if (isLarge) cut();
    for (const part of partsOf(member, modeOf)) add(part);
    if (isLarge || Number.parseInt(sha256(member.name).slice(0, 4), 16) % FILES_PER_PIECE === 0) {
      cut();
    }
  }
  add(END_OF_ARCHIVE);
  cut();
  return pieces;
}

function* partsOf(member: Member, modeOf: (stats: Stats) => number): Iterable<Part> {
  if ("content" in member) {
    const { length } = member.content;
    return yield* [fileHeader(member.name, length), member.content, paddingAfter(length)];
  }
  const { name, path, stats } = member;
  const entry = { path: name, target: "", size: 0, mode: modeOf(stats), uid: 0, gid: 0, mtime: 0 };
  if (stats.isDirectory()) yield encodeHeader({ ...entry, type: "folder", path: `${name}/` });
  else if (stats.isSymbolicLink()) {
    yield encodeHeader({ ...entry, type: "symlink", target: readlinkSync(path, "latin1") });
  } else {
    yield fileHeader(name, stats.size, entry.mode);
    for (let start = 0; start < stats.size; start += MAX_PIECE_BYTES) {
      yield { path, start, length: Math.min(MAX_PIECE_BYTES, stats.size - start) };
    }
    yield paddingAfter(stats.size);
  }
}

/** Files are read again when it is opened, so that a large tree is never held in memory. */
function pieceOf(parts: readonly Part[], size: number): Piece {
  const hash = createHash("sha256");
  for (const part of parts) hash.update(contentOf(part));
  return {
    digest: `sha256:${hash.digest("hex")}`,
    size,
    async *open(): Bytes {
      for (const part of parts) yield contentOf(part);
    },
  };
}

function contentOf(part: Part): Buffer {
  if (Buffer.isBuffer(part)) return part;
  const content = Buffer.alloc(part.length);
  const file = openSync(part.path, "r");
  try {
    readSync(file, content, 0, part.length, part.start);
    return content;
  } finally {
    closeSync(file);
  }
}
