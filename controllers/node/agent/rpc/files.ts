// Answers `orchctl cp`, for a running task or a Volume.

import { createReadStream, createWriteStream, existsSync } from "node:fs";
import { mkdir, rm } from "node:fs/promises";
import { join, posix } from "node:path";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import type { FilesCall } from "../../../../api/wire/node-calls.ts";
import { ApiError, toStatus } from "../../../../api/wire/status.ts";
import { sending } from "../../../../api/wire/tunnel.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { randomHex } from "../../../../system/digest.ts";
import { messageOf } from "../../../../system/errors.ts";
import { readTar } from "../../../../system/tar.ts";
import { RuntimeDown } from "../../runtime/actions.ts";
import { hostFiles } from "../../runtime/archive/host-files.ts";
import type { Files } from "../../runtime/runtime.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";
import { makeOpenFolder } from "../launch/mounts.ts";

export async function serveFiles(
  agent: AgentContext,
  call: FilesCall,
  signal: AbortSignal,
): Promise<(stream: Duplex) => Promise<void>> {
  const files = await ("folder" in call.of
    ? filesOfVolume(agent, call.of, call.name !== undefined)
    : filesOfTask(agent, call.of));
  const { path, name } = call;
  if (name === undefined) return sending(await begun(files.read(path, signal)));
  return async (stream) => {
    // Nothing is touched until all of it has come. The agent's next start removes what a crash leaves here.
    await mkdir(agent.folders.tasks, { recursive: true });
    const spool = join(agent.folders.tasks, `upload-${randomHex(8)}`);
    try {
      await pipeline(
        stream.iterator({ destroyOnReturn: false }),
        createWriteStream(spool, { mode: 0o600 }),
      );
      const entries = readTar(createReadStream(spool))[Symbol.asyncIterator]();
      while (!(await entries.next()).done) signal.throwIfAborted();
      await files.write(path, { name, archive: createReadStream(spool) }, signal);
      stream.end();
    } catch (error) {
      const refusal =
        error instanceof ApiError ? error : new ApiError("BadRequest", messageOf(error));
      stream.resume().end(JSON.stringify(toStatus(refusal)));
    } finally {
      await rm(spool, { force: true });
    }
  };
}

async function filesOfTask(
  agent: AgentContext,
  { uid, container }: { uid: string; container?: string },
): Promise<Files> {
  const assignment = agent.assignments.ofTask(uid);
  if (assignment?.attempt.state !== "running") {
    throw new ApiError("BadRequest", "the task is between attempts, and nothing of it is running");
  }
  const files = await runtimeFor(agent, assignment).files?.(containerRefOf(assignment, container));
  if (files === undefined) {
    throw new ApiError(
      "BadRequest",
      "this task is orchctl's own work, and has nothing to reach into",
    );
  }
  return files;
}

async function filesOfVolume(
  agent: AgentContext,
  volume: { folder: string; hasHostAccess: boolean },
  isWritten: boolean,
): Promise<Files> {
  const folder = agent.folders.volume(volume.folder);
  if (isWritten) await makeOpenFolder(folder);
  if (!existsSync(folder)) throw new ApiError("NotFound", "the volume has no data on its node");
  const { docker } = agent.runtimes;
  try {
    await docker?.check();
    if (docker?.filesOfFolder !== undefined) return docker.filesOfFolder(folder);
  } catch (error) {
    if (!(error instanceof RuntimeDown)) throw error;
  }
  // A link in the Volume may lead anywhere on the host, as its process tasks can.
  if (!volume.hasHostAccess) {
    throw new ApiError(
      "ServiceUnavailable",
      "copying a volume's files needs Docker on its node, or host access",
    );
  }
  return hostFiles(async (path) => join(folder, posix.resolve("/", path)));
}

/** Waits for the first bytes, so that a failure to begin can still be told as a refusal. */
async function begun(source: Bytes): Promise<Bytes> {
  const chunks = source[Symbol.asyncIterator]();
  const first = await chunks.next();
  return (async function* () {
    try {
      for (let next = first; next.done !== true; next = await chunks.next()) yield next.value;
    } finally {
      await chunks.return?.();
    }
  })();
}
