import { randomBytes } from "node:crypto";
import { rmSync, statSync, writeFileSync } from "node:fs";
import { isSystemError } from "../../system/errors.ts";

const RESERVE_BYTES = 2 ** 20;

/** Disk space that a file holds back, to be given up when the disk is full. */
export class DiskReserve {
  readonly #path: string;
  #held: boolean;

  constructor(path: string) {
    this.#path = path;
    this.#held = statSync(path, { throwIfNoEntry: false })?.size === RESERVE_BYTES;
  }

  /** Takes the space if it is not held. Returns false if the disk does not have it. */
  refill(): boolean {
    if (this.#held) return true;
    try {
      // Random, because a file system may compress zeros away.
      writeFileSync(this.#path, randomBytes(RESERVE_BYTES), { mode: 0o600 });
      this.#held = true;
    } catch (error) {
      if (!isSystemError(error)) throw error;
      this.release();
    }
    return this.#held;
  }

  release(): void {
    this.#held = false;
    rmSync(this.#path, { force: true });
  }
}
