import { existsSync, mkdirSync, renameSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { randomHex } from "../../system/digest.ts";
import { removeTree } from "../../system/trees.ts";

/** A folder that is slow to make, kept between runs. `make` fills the one that it is given. */
export async function cached(
  name: string,
  make: (folder: string) => Promise<unknown>,
): Promise<string> {
  const folder = join(
    process.env["XDG_CACHE_HOME"] || join(homedir(), ".cache"),
    "orchctl-tests",
    name,
  );
  if (existsSync(folder)) return folder;
  const draft = `${folder}.${randomHex(4)}`;
  mkdirSync(draft, { recursive: true });
  try {
    await make(draft);
    // Another test file may have made it meanwhile.
    if (!existsSync(folder)) renameSync(draft, folder);
  } finally {
    await removeTree(draft);
  }
  return folder;
}
