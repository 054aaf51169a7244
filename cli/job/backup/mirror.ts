// Makes a folder the same as another, in passes, so that the last pass has little left to do. It reads
// with the agent's rights from a tree that tasks are changing, so it follows none of their links.

import {
  type BigIntStats,
  chmodSync,
  closeSync,
  constants,
  copyFileSync,
  fstatSync,
  lchownSync,
  linkSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  openSync,
  readdirSync,
  readlinkSync,
  rmdirSync,
  statfsSync,
  symlinkSync,
  unlinkSync,
} from "node:fs";
import { formatBytes } from "../../../api/schema/units.ts";
import { codeOf } from "../../../system/errors.ts";
import { childPath } from "../../../system/trees.ts";
import { failure } from "../../exit.ts";

export interface MirrorOptions {
  /** Which files become hard links, which take no space. */
  link: "All" | "Cold" | "None";
  /** How many bytes of cold files are copied all the same, since a link can change under the upload. */
  copyBudget?: number;
}

/** What a file must still be for its mirror to be right. */
export function signatureOf({ ino, size, mtimeNs, mode, uid, gid }: BigIntStats): string {
  return [ino, size, mtimeNs, mode, uid, gid].join();
}

const COLD_MS = 3_600_000;
/** A write through a memory map may not change a file's time for about half of this. */
const UNSETTLED_MS = 60_000;
const COPY_BUDGET = 2 ** 30;
/** A backup must never be what fills the disk. */
export const RESERVE_BYTES = 512 * 2 ** 20;
const HAS_PROC = process.platform === "linux";
/** Linux's O_PATH opens a name without opening the device or FIFO that it may be. */
const LOOK_ONLY = constants.O_NOFOLLOW | (HAS_PROC ? 0o10000000 : constants.O_NONBLOCK);

export class Mirror {
  /** By their paths in the mirror, in latin1, the signatures of the files that are links. */
  readonly linked = new Map<string, string>();
  /** Likewise those that are copies, and had been left alone for a while when they were made. */
  readonly #settled = new Map<string, string>();
  readonly #link: MirrorOptions["link"];
  #copyBudget: number;
  /** In this pass, the first mirrored name of each file that has several. */
  #firstNames = new Map<bigint, Buffer>();
  #check: () => void = () => {};

  constructor({ link, copyBudget = COPY_BUDGET }: MirrorOptions) {
    this.#link = link;
    this.#copyBudget = copyBudget;
  }

  /** One pass. `check` is called before each entry, and may throw. */
  update(source: string, target: string, check: () => void = () => {}): void {
    this.#firstNames = new Map();
    this.#check = check;
    this.#entry(Buffer.from(source), Buffer.from(target));
  }

  #entry(source: Buffer, target: Buffer): void {
    this.#check();
    try {
      const stats = lstatSync(source, { bigint: true });
      if (stats.isDirectory()) this.#folder(source, target);
      else if (stats.isSocket()) this.#remove(target);
      else if (!this.#isMirrored(stats, target)) this.#replace(source, stats, target);
    } catch (error) {
      // It has gone or become something else, which cannot happen in a pause.
      if (!["ENOENT", "ENOTDIR", "ELOOP", "EINVAL"].includes(codeOf(error) ?? "")) throw error;
      this.#remove(target);
    }
  }

  #folder(source: Buffer, target: Buffer): void {
    withOpened(source, constants.O_DIRECTORY, (opened, stats) => {
      if (lstatSync(target, { throwIfNoEntry: false })?.isDirectory()) chmodSync(target, 0o700);
      else {
        this.#remove(target);
        mkdirSync(target, 0o700);
      }
      const names = new Set(readdirSync(opened, "latin1"));
      const inside = (folder: Buffer, name: string): Buffer =>
        childPath(folder, Buffer.from(name, "latin1"));
      for (const name of readdirSync(target, "latin1")) {
        if (!names.has(name)) this.#remove(inside(target, name));
      }
      for (const name of names) this.#entry(inside(opened, name), inside(target, name));
      copyAttributes(stats, target);
    });
  }

  #isMirrored(stats: BigIntStats, target: Buffer): boolean {
    const key = target.toString("latin1");
    const isSame =
      this.linked.get(key) === signatureOf(stats) ||
      this.#settled.get(key) === `${signatureOf(stats)},${stats.ctimeNs}`;
    if (isSame && stats.nlink > 1n) this.#firstNames.set(stats.ino, target);
    return isSame;
  }

  #replace(source: Buffer, stats: BigIntStats, target: Buffer): void {
    // Never written in place, since it may be a link to the original.
    this.#remove(target);
    const firstName = this.#firstNames.get(stats.ino);
    if (stats.isSymbolicLink()) {
      symlinkSync(readlinkSync(source, "buffer"), target);
      copyAttributes(stats, target);
    } else if (firstName !== undefined) linkSync(firstName, target);
    else if (!stats.isFile()) linkSync(source, target);
    else if (this.#mayLink(stats)) {
      linkSync(source, target);
      this.linked.set(target.toString("latin1"), signatureOf(stats));
    } else this.#copy(source, target);
    if (stats.nlink > 1n) this.#firstNames.set(stats.ino, target);
  }

  #mayLink({ size, mtimeMs }: BigIntStats): boolean {
    if (this.#link !== "Cold") return this.#link === "All";
    if (Date.now() - Number(mtimeMs) < COLD_MS) return false;
    if (size > this.#copyBudget) return true;
    this.#copyBudget -= Number(size);
    return false;
  }

  #copy(source: Buffer, target: Buffer): void {
    withOpened(source, 0, (opened, stats) => {
      if (!stats.isFile()) return;
      const { bavail, bsize } = statfsSync(target.subarray(0, target.lastIndexOf("/")));
      if (bavail * bsize - Number(stats.size) < RESERVE_BYTES) {
        throw failure(
          `the node has ${formatBytes(bavail * bsize)} free, which is too little for a copy. Free some, or set consistency: None, which needs none.`,
        );
      }
      copyFileSync(opened, target, constants.COPYFILE_FICLONE | constants.COPYFILE_EXCL);
      copyAttributes(stats, target);
      if (Date.now() - Number(stats.ctimeMs) > UNSETTLED_MS) {
        this.#settled.set(target.toString("latin1"), `${signatureOf(stats)},${stats.ctimeNs}`);
      }
    });
  }

  #remove(target: Buffer): void {
    const stats = lstatSync(target, { throwIfNoEntry: false });
    if (stats?.isDirectory()) {
      chmodSync(target, 0o700);
      for (const name of readdirSync(target, "buffer")) this.#remove(childPath(target, name));
      rmdirSync(target);
    } else if (stats !== undefined) unlinkSync(target);
    this.linked.delete(target.toString("latin1"));
    this.#settled.delete(target.toString("latin1"));
  }
}

/** `use` gets a path that stays with what was opened, whatever is renamed meanwhile. */
function withOpened(
  path: Buffer,
  flags: number,
  use: (opened: Buffer, stats: BigIntStats) => void,
): void {
  const descriptor = openSync(path, LOOK_ONLY | flags);
  try {
    use(
      HAS_PROC ? Buffer.from(`/proc/self/fd/${descriptor}`) : path,
      fstatSync(descriptor, { bigint: true }),
    );
  } finally {
    closeSync(descriptor);
  }
}

function copyAttributes(stats: BigIntStats, target: Buffer): void {
  lchownSync(target, Number(stats.uid), Number(stats.gid));
  if (!stats.isSymbolicLink()) chmodSync(target, Number(stats.mode) & 0o7777);
  lutimesSync(target, stats.atime, String(Number(stats.mtimeNs / 1000n) / 1e6));
}
