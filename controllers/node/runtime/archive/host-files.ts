// `orchctl cp` on this machine's own files: for the command, for a process task, and on a node without Docker.

import { lstat, mkdtemp, readdir, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { ApiError } from "../../../../api/wire/status.ts";
import { isSystemError, unlessMissing } from "../../../../system/errors.ts";
import { withRoot } from "../../../../system/tar.ts";
import { childPath, mergeTree, removeTree } from "../../../../system/trees.ts";
import type { Files } from "../runtime.ts";
import { packTree } from "./pack.ts";
import { unpackCopy } from "./unpack.ts";

export function hostFiles(resolve: (path: string) => Promise<string>): Files {
  return {
    async *read(path, signal) {
      const full = await resolve(path);
      const stats = await unlessMissing(stat(full));
      if (!stats?.isFile() && !stats?.isDirectory()) {
        throw new ApiError("NotFound", `there is no file or folder at ${path}`);
      }
      yield* packTree(full, path, signal, Infinity);
    },

    /** It is unpacked beside its place first, so that a transfer which breaks off changes nothing. */
    async write(path, { name, archive }, signal) {
      const full = await resolve(path);
      const isInto = (await unlessMissing(stat(full)))?.isDirectory() === true;
      const parent = isInto ? full : dirname(full);
      const partial =
        !isInto && path.endsWith("/")
          ? undefined
          : await unlessMissing(mkdtemp(join(parent, ".orchctl-cp-")));
      if (partial === undefined) throw new ApiError("NotFound", `there is no folder for ${path}`);
      try {
        await unpackCopy(withRoot(archive, isInto ? name : basename(full)), partial);
        for (const entry of await readdir(partial, "buffer")) {
          await checkSameType(
            childPath(Buffer.from(partial), entry),
            childPath(Buffer.from(parent), entry),
          );
          await mergeTree(
            childPath(Buffer.from(partial), entry),
            childPath(Buffer.from(parent), entry),
            signal,
          );
        }
      } catch (error) {
        throw isSystemError(error) ? new ApiError("BadRequest", error.message) : error;
      } finally {
        await removeTree(partial);
      }
    },
  };
}

async function checkSameType(source: Buffer, target: Buffer): Promise<void> {
  const [given, present] = [await lstat(source), await unlessMissing(lstat(target))];
  if (present === undefined || present.isDirectory() === given.isDirectory()) return;
  throw new ApiError(
    "BadRequest",
    `${target.toString()} is ${present.isDirectory() ? "a folder" : "a file"}, and is left as it is`,
  );
}
