// Steps' cache folders. An attempt has a copy to itself, and takes and returns it by renaming, so Runs at
// the same time never share one, even in different processes.

import { existsSync } from "node:fs";
import { chmod, mkdir, readdir, rename, stat, utimes } from "node:fs/promises";
import { join } from "node:path";
import { Label } from "../../../api/objects/well-known.ts";
import type { Clock } from "../../../system/clock.ts";
import { randomHex } from "../../../system/digest.ts";
import { unlessMissing } from "../../../system/errors.ts";
import { sizeOfTree } from "../../../system/trees.ts";
import type { ContainerRef } from "../runtime/runtime.ts";

/** For all of a node's caches together. Those that have gone unused for longest make way. */
const CACHE_LIMIT_BYTES = 10 * 2 ** 30;
/** Only a process that was killed leaves a copy taken for this long. */
const ABANDONED_MS = 7 * 24 * 3_600_000;
const FREE = "free-";

/** A cache is the folder `NAMESPACE.PIPELINE.NAME`, in which each copy is `free-TIME` or named after its attempt. */
export class Caches {
  readonly #root: string;
  readonly #clock: Clock;

  constructor(root: string, clock: Clock) {
    this.#root = root;
    this.#clock = clock;
  }

  /** The copy that was returned last, or an empty one. Asking again gives the same. */
  async take(ref: ContainerRef, name: string): Promise<string> {
    const [cache, own] = this.#pathsOf(ref, name);
    if (existsSync(own)) return own;
    await mkdir(this.#root, { recursive: true, mode: 0o700 });
    const copies = (await unlessMissing(readdir(cache))) ?? [];
    for (const free of copies
      .filter((each) => each.startsWith(FREE))
      .toSorted()
      .toReversed()) {
      if (await unlessMissing(rename(join(cache, free), own).then(() => true))) {
        await utimes(own, this.#clock.date() / 1000, this.#clock.date() / 1000).catch(
          () => undefined,
        );
        return own;
      }
    }
    await mkdir(own, { recursive: true });
    await chmod(own, 0o777);
    return own;
  }

  pathOf(ref: ContainerRef, name: string): string {
    return this.#pathsOf(ref, name)[1];
  }

  async giveBack(ref: ContainerRef, name: string): Promise<void> {
    const [cache, own] = this.#pathsOf(ref, name);
    await unlessMissing(rename(own, join(cache, `${FREE}${this.#clock.date()}-${randomHex(4)}`)));
  }

  async trim(
    erase: (folder: string) => Promise<void>,
    signal: AbortSignal,
    limit: number = CACHE_LIMIT_BYTES,
  ): Promise<void> {
    const free: { path: string; returnedAt: number }[] = [];
    for (const cache of (await unlessMissing(readdir(this.#root))) ?? []) {
      for (const copy of await readdir(join(this.#root, cache))) {
        const path = join(this.#root, cache, copy);
        if (copy.startsWith(FREE)) {
          free.push({ path, returnedAt: Number.parseInt(copy.slice(FREE.length), 10) });
        } else if (
          this.#clock.date() - ((await unlessMissing(stat(path)))?.mtimeMs ?? Infinity) >
          ABANDONED_MS
        ) {
          await erase(path);
        }
      }
    }
    let kept = 0;
    for (const { path } of free.toSorted((a, b) => b.returnedAt - a.returnedAt)) {
      const size = await sizeOfTree(path, signal);
      if (kept + size <= limit) kept += size;
      else {
        // It is taken first, so that no step gets one that is half erased.
        const doomed = path.replace(/free-(?=[^/]*$)/, "erased-");
        if (await unlessMissing(rename(path, doomed).then(() => true))) await erase(doomed);
      }
    }
  }

  #pathsOf(
    { key, attempt, task: { metadata } }: ContainerRef,
    name: string,
  ): [cache: string, own: string] {
    const cache = join(
      this.#root,
      [metadata.namespace, metadata.labels?.[Label.pipeline], name].join("."),
    );
    return [cache, join(cache, `${key}.${attempt}`)];
  }
}
