import { existsSync } from "node:fs";
import { rename } from "node:fs/promises";
import { basename } from "node:path";
import { Content } from "../../../../api/client/content.ts";
import { SHIPPED_ROOT } from "../../../../api/objects/task/volumes.ts";
import { isApiError } from "../../../../api/wire/status.ts";
import { withTime } from "../../../../system/tar.ts";
import { StartError } from "../../runtime/runtime.ts";
import type { Assignment } from "../../state/assignment.ts";
import type { AgentContext } from "../context.ts";

/** Downloads the task's `files` volumes, once for all its attempts. */
export async function fetchShippedFiles(
  { client, folders }: AgentContext,
  { key, task }: Assignment,
  signal: AbortSignal,
): Promise<void> {
  const { namespace, creationTimestamp } = task.metadata;
  for (const { name, files } of task.spec.volumes ?? []) {
    const folder = folders.shipped(key, name);
    if (files === undefined || existsSync(folder)) continue;
    const { unpackArtifact, UnsafeArchive } = await import("../../runtime/archive/unpack.ts");
    const failure = (why: string): StartError =>
      new StartError("task", "ArtifactUnavailable", `the archive of volume ${name} ${why}`);
    try {
      // They are uploaded without times, and web servers tell versions of a file apart by those.
      const archive = withTime(
        new Content(client, namespace, signal).read(files.content),
        Date.parse(creationTimestamp) / 1000,
      );
      const root = await unpackArtifact(archive, `${folder}.new`);
      if (basename(root) !== SHIPPED_ROOT) {
        throw failure(`must have one root, called ${SHIPPED_ROOT}`);
      }
    } catch (error) {
      if (isApiError(error, "NotFound")) throw failure("has not been uploaded");
      throw error instanceof UnsafeArchive ? failure(error.message) : error;
    }
    await rename(`${folder}.new`, folder);
  }
}
