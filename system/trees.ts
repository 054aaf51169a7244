import {
  chmod,
  copyFile,
  lstat,
  mkdir,
  readdir,
  readlink,
  rename,
  rmdir,
  symlink,
  unlink,
} from "node:fs/promises";
import { randomHex } from "./digest.ts";
import { codeOf, isSystemError, unlessMissing } from "./errors.ts";

// Folders that tasks have written. Their names are any bytes, so paths here are Buffers.

export function childPath(folder: Buffer, name: Buffer | string): Buffer {
  return Buffer.concat([folder, Buffer.from("/"), Buffer.from(name)]);
}

export function namesInFolder(folder: Buffer): Promise<Buffer[]> {
  return readdir(folder, { encoding: "buffer" });
}

/** Well short of the longest path that any system takes, even with one more name added. */
const LONG_PATH_BYTES = 700;

/** Removes whatever is at `path`, also if its folders are read-only or nest deeper than a path can say. */
export async function removeTree(path: string): Promise<void> {
  const root = Buffer.from(path);

  async function remove(here: Buffer): Promise<void> {
    const stats = await lstat(here);
    if (!stats.isDirectory()) return unlink(here);
    if ((stats.mode & 0o700) !== 0o700) await chmod(here, 0o700);
    let folder = here;
    if (here.length > root.length + LONG_PATH_BYTES) {
      folder = childPath(root, `deep-${randomHex(8)}`);
      await rename(here, folder);
    }
    for (const name of await namesInFolder(folder)) {
      await unlessMissing(remove(childPath(folder, name)));
    }
    return rmdir(folder);
  }

  await unlessMissing(remove(root));
}

/** The disk that a folder takes up. Links are not followed, and what cannot be read counts as nothing. */
export async function sizeOfTree(path: string, signal?: AbortSignal): Promise<number> {
  const pending: Buffer[] = [Buffer.from(path)];
  let size = 0;
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    signal?.throwIfAborted();
    const stats = await unlessUnreadable(lstat(next));
    size += (stats?.blocks ?? 0) * 512;
    if (stats?.isDirectory() !== true) continue;
    for (const name of (await unlessUnreadable(namesInFolder(next))) ?? []) {
      pending.push(childPath(next, name));
    }
  }
  return size;
}

function unlessUnreadable<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) => (isSystemError(error) ? undefined : Promise.reject(error)));
}

/** Moves a file or folder to `target`, on any disk. What a folder there already holds stays. */
export async function mergeTree(
  source: Buffer,
  target: Buffer,
  signal: AbortSignal,
): Promise<void> {
  signal.throwIfAborted();
  try {
    return await rename(source, target);
  } catch (error) {
    if (!["EXDEV", "ENOTEMPTY", "EEXIST"].includes(codeOf(error) ?? "")) throw error;
  }
  const stats = await lstat(source);
  if (stats.isDirectory()) {
    if ((await unlessMissing(lstat(target)))?.isDirectory() !== true) {
      await mkdir(target, stats.mode);
    }
    for (const name of await namesInFolder(source)) {
      await mergeTree(childPath(source, name), childPath(target, name), signal);
    }
    return undefined;
  }
  // Copying onto a link or a FIFO would write through it.
  await unlessMissing(unlink(target));
  return stats.isSymbolicLink()
    ? symlink(await readlink(source, { encoding: "buffer" }), target)
    : copyFile(source, target);
}

/** Whether `path` is `folder` or lies in it, going by their names alone. */
export function isWithin(folder: string, path: string): boolean {
  return `${path}/`.startsWith(folder.endsWith("/") ? folder : `${folder}/`);
}
