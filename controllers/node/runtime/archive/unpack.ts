import {
  chmod,
  lchown,
  link,
  lstat,
  mkdir,
  open,
  readdir,
  symlink,
  utimes,
} from "node:fs/promises";
import { join } from "node:path";
import type { Bytes } from "../../../../system/bytes.ts";
import { codeOf, isSystemError, messageOf, unlessMissing } from "../../../../system/errors.ts";
import { childPath, removeTree } from "../../../../system/trees.ts";
import { MalformedArchive, readTar, shownName, type TarEntry } from "../../../../system/tar.ts";

export class UnsafeArchive extends Error {}

interface UnpackOptions {
  /** The archive's root folder stands for the target folder itself. */
  overRoot: boolean;
  keepOwners: boolean;
  modeOf(entry: TarEntry): number;
}

/** Failures of the node, which may pass. Any other is the archive's. */
const TRANSIENT = new Set(["ENOSPC", "EDQUOT", "EMFILE", "ENFILE", "EIO"]);

/**
 * Writes nothing outside its folder, whatever the archive holds. Links may point anywhere, because
 * nothing is written through one: every parent is a folder that this made, and nothing is replaced.
 */
class Unpacker {
  readonly #base: Buffer;
  readonly #options: UnpackOptions;
  /** By path, the folders that have been made, with the entry whose mode each gets at the end. */
  readonly #folders = new Map<string, TarEntry | undefined>([["", undefined]]);
  readonly #files = new Set<string>();

  constructor(folder: string, options: UnpackOptions) {
    this.#base = Buffer.from(folder);
    this.#options = options;
  }

  async unpack(archive: Bytes): Promise<void> {
    try {
      for await (const { entry, content } of readTar(archive)) await this.#add(entry, content);
      // Innermost first, since a folder's own mode may keep us out of it.
      for (const [path, entry] of Array.from(this.#folders).toReversed()) {
        // Without root the owner cannot be copied, so the target folder stays open to every user.
        if (entry !== undefined && (path !== "" || this.#options.keepOwners)) {
          await this.#setAttributes(path, entry);
        }
      }
    } catch (error) {
      const isArchives =
        error instanceof MalformedArchive ||
        (isSystemError(error) && !TRANSIENT.has(codeOf(error) ?? ""));
      throw isArchives
        ? new UnsafeArchive(`cannot be unpacked: ${messageOf(error).slice(0, 300)}`)
        : error;
    }
  }

  async #add(entry: TarEntry, content: Bytes): Promise<void> {
    if (entry.type === "special") return;
    const path = this.#relative(entry.path);
    if (entry.type === "folder") {
      await this.#makeFolder(path);
      this.#folders.set(path, entry);
      return;
    }
    if (path === "") return;
    await this.#makeFolder(parentOf(path));
    if (entry.type === "symlink") {
      if (entry.target.includes("\0")) throw new MalformedArchive("a link's target holds a NUL");
      await symlink(Buffer.from(entry.target, "latin1"), this.#onDisk(path));
    } else if (entry.type === "hardlink") {
      const target = this.#relative(entry.target);
      // Docker's archives also link to special files, which were left out.
      if (!this.#files.has(target)) return;
      await link(this.#onDisk(target), this.#onDisk(path));
    } else {
      await writeSparsely(this.#onDisk(path), content);
    }
    this.#files.add(path);
    if (entry.type !== "hardlink") await this.#setAttributes(path, entry);
  }

  #relative(name: string): string {
    const parts = name.split("/").filter((part) => part !== "" && part !== ".");
    if (name.startsWith("/") || name.includes("\0") || parts.includes("..")) {
      throw new UnsafeArchive(
        `cannot be unpacked safely: ${shownName(name)} leads out of its folder`,
      );
    }
    return parts.slice(this.#options.overRoot ? 1 : 0).join("/");
  }

  #onDisk(path: string): Buffer {
    return childPath(this.#base, Buffer.from(path, "latin1"));
  }

  async #makeFolder(path: string): Promise<void> {
    const missing: string[] = [];
    for (let here = path; !this.#folders.has(here); here = parentOf(here)) missing.push(here);
    for (const here of missing.toReversed()) {
      await mkdir(this.#onDisk(here), 0o755);
      this.#folders.set(here, undefined);
    }
  }

  async #setAttributes(path: string, entry: TarEntry): Promise<void> {
    const onDisk = this.#onDisk(path);
    if (this.#options.keepOwners) await lchown(onDisk, entry.uid >>> 0, entry.gid >>> 0);
    if (entry.type === "symlink") return;
    await chmod(onDisk, this.#options.modeOf(entry));
    if (Number.isFinite(entry.mtime)) await utimes(onDisk, entry.mtime, entry.mtime);
  }
}

function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}

const ZEROS = Buffer.alloc(2 ** 16);

/** Runs of zeros become holes, so that a sparse file takes no more disk than it did. */
async function writeSparsely(path: Buffer, content: Bytes): Promise<void> {
  const file = await open(path, "wx", 0o600);
  try {
    let size = 0;
    for await (const chunk of content) {
      const isHole = chunk.equals(ZEROS.subarray(0, chunk.length));
      for (let done = isHole ? chunk.length : 0; done < chunk.length;) {
        done += (await file.write(chunk, done, chunk.length - done, size + done)).bytesWritten;
      }
      size += chunk.length;
    }
    await file.truncate(size);
  } finally {
    await file.close();
  }
}

/**
 * Unpacks an artifact into a fresh `folder`, and returns the path of its one file or folder. Nobody
 * gains a right through it. It has its own modes if the next step's user is to own it, and otherwise
 * ones that let any user read it.
 */
export async function unpackArtifact(
  archive: Bytes,
  folder: string,
  reader: "owner" | "anyone" = "anyone",
): Promise<string> {
  await removeTree(folder);
  await mkdir(folder, { recursive: true });
  const modeOf = ({ type, mode }: TarEntry): number => {
    if (reader === "owner") return (mode & 0o777) | (type === "folder" ? 0o700 : 0o400);
    return (mode & 0o777) | (type === "folder" || mode & 0o100 ? 0o755 : 0o644);
  };
  await new Unpacker(folder, { overRoot: false, keepOwners: false, modeOf }).unpack(archive);
  const [root, ...others] = await readdir(folder);
  const stats = root === undefined ? undefined : await unlessMissing(lstat(join(folder, root)));
  // Mounting a link would mount what it points at on the host.
  if (root === undefined || others.length > 0 || stats?.isSymbolicLink() !== false) {
    throw new UnsafeArchive("is not one file or folder");
  }
  return join(folder, root);
}

/** Unpacks the contents of an archive's root folder into the empty `folder`, which takes that root's owner and mode. */
export function unpackOver(archive: Bytes, folder: string): Promise<void> {
  const keepOwners = process.getuid?.() === 0;
  const modeOf = ({ mode }: TarEntry): number => mode & 0o7777;
  return new Unpacker(folder, { overRoot: true, keepOwners, modeOf }).unpack(archive);
}

/** Unpacks into the empty `folder` for whoever runs this, with the archive's modes but none that sets an id. */
export function unpackCopy(archive: Bytes, folder: string): Promise<void> {
  const modeOf = ({ type, mode }: TarEntry): number =>
    (mode & 0o777) | (type === "folder" ? 0o700 : 0);
  return new Unpacker(folder, { overRoot: false, keepOwners: false, modeOf }).unpack(archive);
}
