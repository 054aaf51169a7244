import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { lstat, readlink } from "node:fs/promises";
import { posix } from "node:path";
import { childPath, namesInFolder } from "./trees.ts";

/** A file or link by its path, with a text that changes whenever its content, kind or executable bit does. */
export type Listing = [path: string, digest: string][];

/** Of all in a folder but `.git`. A link is not followed, and its digest is `link TARGET`. */
export async function listingOf(root: string): Promise<Listing> {
  const listing: Listing = [];
  const pending: { onDisk: Buffer; path: string }[] = [{ onDisk: Buffer.from(root), path: "" }];
  for (let folder = pending.pop(); folder !== undefined; folder = pending.pop()) {
    for (const name of (await namesInFolder(folder.onDisk)).toSorted((a, b) => a.compare(b))) {
      const [onDisk, path] = [
        childPath(folder.onDisk, name),
        posix.join(folder.path, name.toString()),
      ];
      const stats = await lstat(onDisk);
      if (path === ".git") continue;
      if (stats.isDirectory()) pending.push({ onDisk, path });
      else if (stats.isSymbolicLink()) listing.push([path, `link ${await readlink(onDisk)}`]);
      else if (stats.isFile()) {
        const hash = createHash("sha256");
        for await (const chunk of createReadStream(onDisk)) hash.update(chunk);
        listing.push([path, `${stats.mode & 0o100 ? "executable" : "file"} ${hash.digest("hex")}`]);
      }
    }
  }
  return listing;
}
