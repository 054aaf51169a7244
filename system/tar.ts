// The tar format, as far as artifacts and Docker's archives use it. It is written here because the
// libraries decode names as UTF-8, which merges and loses files. An entry's name is a
// "latin1" string: one character for each byte.

import { ByteReader } from "./byte-reader.ts";
import { type Bytes, collect } from "./bytes.ts";
import { getOwn } from "./json.ts";

const BLOCK_BYTES = 512;
/** Far above any real name or link. */
const MAX_EXTENSION_BYTES = 2 ** 20;

export interface TarEntry {
  path: string;
  type: "file" | "folder" | "symlink" | "hardlink" | "special";
  /** Where a link points. */
  target: string;
  size: number;
  mode: number;
  uid: number;
  gid: number;
  /** In seconds. */
  mtime: number;
}

export class MalformedArchive extends Error {}

const TYPE_FLAGS = { file: "0", hardlink: "1", symlink: "2", folder: "5", special: "6" } as const;
const TYPES: Record<string, TarEntry["type"]> = {
  "": "file",
  0: "file",
  7: "file",
  1: "hardlink",
  2: "symlink",
  5: "folder",
};

/** Each field of a header, as its offset and length. */
const FIELDS = {
  path: [0, 100],
  mode: [100, 8],
  uid: [108, 8],
  gid: [116, 8],
  size: [124, 12],
  mtime: [136, 12],
  checksum: [148, 8],
  flag: [156, 1],
  target: [157, 100],
  magic: [257, 8],
  prefix: [345, 155],
} as const;
type Field = keyof typeof FIELDS;
const USTAR = "ustar\u000000";

/** A name as a person can read it. */
export function shownName(name: string): string {
  return Buffer.from(name, "latin1").toString().slice(0, 200);
}

export function paddingAfter(size: number): Buffer {
  return Buffer.alloc((BLOCK_BYTES - (size % BLOCK_BYTES)) % BLOCK_BYTES);
}

export const END_OF_ARCHIVE: Buffer = Buffer.alloc(2 * BLOCK_BYTES);

/** What goes before an entry's content. A long name goes first, in an entry of its own, as GNU tar has it. */
export function encodeHeader(entry: TarEntry): Buffer {
  const longName = (flag: string, name: string): Buffer[] => {
    if (name.length <= FIELDS.path[1]) return [];
    const content = Buffer.from(`${name}\0`, "latin1");
    const header = encodeBlock(
      { ...entry, path: "././@LongLink", target: "", size: content.length },
      flag,
    );
    return [header, content, paddingAfter(content.length)];
  };
  return Buffer.concat([
    ...longName("L", entry.path),
    ...longName("K", entry.target),
    encodeBlock(entry, TYPE_FLAGS[entry.type]),
  ]);
}

/** The header of a file that belongs to root, and has no time. */
export function fileHeader(path: string, size: number, mode: number = 0o644): Buffer {
  return encodeHeader({ path, type: "file", target: "", size, mode, uid: 0, gid: 0, mtime: 0 });
}

/** A whole archive of one small file. */
export function archiveOfFile(path: string, content: Buffer, mode: number): Buffer {
  const size = content.length;
  return Buffer.concat([fileHeader(path, size, mode), content, paddingAfter(size), END_OF_ARCHIVE]);
}

function encodeBlock(entry: TarEntry, flag: string): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  const put = (field: Field, text: string): number =>
    block.write(text, FIELDS[field][0], FIELDS[field][1], "latin1");
  const putNumber = (field: Field, value: number): number => {
    const digits = FIELDS[field][1] - 1;
    const fitting = Math.min(Math.max(Math.floor(value), 0), 8 ** digits - 1);
    return put(field, fitting.toString(8).padStart(digits, "0"));
  };
  put("path", entry.path);
  put("target", entry.target);
  put("flag", flag);
  put("magic", USTAR);
  for (const field of ["mode", "uid", "gid", "size", "mtime"] as const) {
    putNumber(field, entry[field]);
  }
  // From 8 GiB on, a size is written in base 256.
  if (entry.size >= 8 ** 11) {
    const [start, length] = FIELDS.size;
    block.fill(0, start, start + length).writeUInt8(0x80, start);
    block.writeBigUInt64BE(BigInt(entry.size), start + length - 8);
  }
  putNumber("checksum", checksumOf(block));
  return block;
}

/** The sum of a header's bytes, with spaces in place of the checksum. */
function checksumOf(block: Buffer): number {
  const [start, length] = FIELDS.checksum;
  return block.reduce((sum, byte, at) => sum + (at >= start && at < start + length ? 32 : byte), 0);
}

function untilNul(bytes: Buffer): string {
  const end = bytes.indexOf(0);
  return bytes.toString("latin1", 0, end < 0 ? undefined : end);
}

function decodeBlock(block: Buffer): TarEntry & { flag: string } {
  const raw = (field: Field): Buffer =>
    block.subarray(FIELDS[field][0], FIELDS[field][0] + FIELDS[field][1]);
  const text = (field: Field): string => untilNul(raw(field));
  const number = (field: Field): number => {
    const [first = 0, ...rest] = raw(field);
    // What is too large for octal is in base 256, and negative if it starts with 0xff.
    if (first >= 0x80) return first === 0xff ? 0 : rest.reduce((sum, byte) => sum * 256 + byte, 0);
    return Number.parseInt(text(field).trim() || "0", 8);
  };
  if (number("checksum") !== checksumOf(block)) throw new MalformedArchive("a header is damaged");
  const prefix = raw("magic").toString("latin1") === USTAR ? text("prefix") : "";
  return {
    flag: text("flag"),
    path: prefix === "" ? text("path") : `${prefix}/${text("path")}`,
    type: getOwn(TYPES, text("flag")) ?? "special",
    target: text("target"),
    size: number("size"),
    mode: number("mode"),
    uid: number("uid"),
    gid: number("gid"),
    mtime: number("mtime"),
  };
}

/** The fields that a PAX header sets for the next entry. Its records are `LENGTH KEY=VALUE\n`. */
function decodePax(content: Buffer): Partial<TarEntry> {
  const text = content.toString("latin1");
  const fields: Partial<TarEntry> = {};
  for (let at = 0; at < text.length;) {
    const length = Number.parseInt(text.slice(at, at + 10), 10);
    const [, key, value = ""] = /^\d+ ([^=]+)=(.*)\n$/s.exec(text.slice(at, at + length)) ?? [];
    if (key === undefined || length <= 0) {
      throw new MalformedArchive("an extended header is damaged");
    }
    if (key === "path") fields.path = value;
    if (key === "linkpath") fields.target = value;
    if (key === "size" || key === "uid" || key === "gid" || key === "mtime") {
      fields[key] = Number(value);
    }
    at += length;
  }
  return fields;
}

/** Each entry with its content, which can be read until the next entry is asked for. Reads `source` to its end. */
export async function* readTar(source: Bytes): AsyncIterable<{ entry: TarEntry; content: Bytes }> {
  const reader = new ByteReader(source, () => new MalformedArchive("it ends early"));
  try {
    let overrides: Partial<TarEntry> = {};
    for (;;) {
      const block = await collect(reader.take(BLOCK_BYTES));
      if (block.every((byte) => byte === 0)) return await reader.skipRest();
      const { flag, ...header } = decodeBlock(block);
      const isExtension = ["x", "g", "L", "K"].includes(flag);
      const entry = isExtension ? header : { ...header, ...overrides };
      const size = isExtension || entry.type === "file" ? entry.size : 0;
      if (!Number.isSafeInteger(size) || size < 0 || (isExtension && size > MAX_EXTENSION_BYTES)) {
        throw new MalformedArchive("an entry has an impossible size");
      }

      const end = reader.position + size + paddingAfter(size).length;
      if (isExtension) {
        overrides = { ...overrides, ...decodeExtension(flag, await collect(reader.take(size))) };
      } else {
        overrides = {};
        yield { entry, content: reader.take(size) };
      }
      await reader.skipTo(end);
    }
  } finally {
    await reader.close();
  }
}

function decodeExtension(flag: string, content: Buffer): Partial<TarEntry> {
  if (flag === "L") return { path: untilNul(content) };
  if (flag === "K") return { target: untilNul(content) };
  return flag === "x" ? decodePax(content) : {};
}

/** The archive with each entry's header replaced by those that `change` gives. Its content goes with the last. */
export async function* mapTar(source: Bytes, change: (entry: TarEntry) => TarEntry[]): Bytes {
  for await (const { entry, content } of readTar(source)) {
    const headers = change(entry);
    if (headers.length === 0) continue;
    yield* headers.map(encodeHeader);
    yield* content;
    yield paddingAfter(entry.type === "file" ? entry.size : 0);
  }
  yield END_OF_ARCHIVE;
}

/** The same archive, with every entry modified at `mtime`. */
export function withTime(source: Bytes, mtime: number): Bytes {
  return mapTar(source, (entry) => [{ ...entry, mtime }]);
}

/** The same archive with its one root entry called `root`, or with only what is in that if `root` is ".". */
export function withRoot(
  source: Bytes,
  root: string,
  owner?: Pick<TarEntry, "uid" | "gid">,
): Bytes {
  const first = root === "." ? [] : [Buffer.from(root).toString("latin1")];
  const moved = (path: string): string =>
    [
      ...first,
      ...path
        .replace(/^\/(?=.)/, "./")
        .split("/")
        .slice(1)
        .filter(Boolean),
    ].join("/");
  return mapTar(source, (entry) => {
    const path = moved(entry.path);
    if (path === "" || entry.type === "special") return [];
    return [
      {
        ...entry,
        ...owner,
        path,
        target: entry.type === "hardlink" ? moved(entry.target) : entry.target,
      },
    ];
  });
}
