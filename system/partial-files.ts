// A file that is being written is named `NAME.MACHINE-PID-RANDOM.partial`, so that one whose writer
// was killed can be told from one that is still growing, even in a folder that machines share.

import { lstat, readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { randomHex } from "./digest.ts";
import { unlessMissing } from "./errors.ts";
import { machineId } from "./machine-id.ts";
import { processExists } from "./signals.ts";

export const PARTIAL_SUFFIX = ".partial";

/** The first release did not name the writer. */
const PARTIAL = /\.(?:([0-9a-f]{6})-(\d+)-)?[0-9a-f]{8}\.partial$/;
/** A file whose writer cannot be looked up is abandoned once it has not grown for this long. */
const IDLE_MS = 10 * 60_000;

let machine: string | undefined;

function thisMachine(): string {
  return (machine ??= machineId().slice(0, 6));
}

export function partialPathOf(path: string): string {
  return `${path}.${thisMachine()}-${process.pid}-${randomHex(4)}${PARTIAL_SUFFIX}`;
}

/** Removes the partial files in `folder` that nobody is going to finish. */
export async function removeAbandonedFiles(folder: string): Promise<void> {
  for (const name of (await unlessMissing(readdir(folder))) ?? []) {
    const match = PARTIAL.exec(name);
    if (match === null) continue;
    const [, writersMachine, pid] = match;
    const path = join(folder, name);
    const stats = await unlessMissing(lstat(path));
    if (stats?.isFile() !== true || stats.uid !== process.getuid?.()) continue;
    const writerHasDied = writersMachine === thisMachine() && !processExists(Number(pid));
    if (writerHasDied || Date.now() - stats.mtimeMs > IDLE_MS) await rm(path, { force: true });
  }
}
