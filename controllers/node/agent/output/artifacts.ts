import { join } from "node:path";

import { refInNamespace } from "../../../../api/objects/meta.ts";
import { siblingName, Tasks } from "../../../../api/objects/task.ts";
import type { SavedArtifact } from "../../../../api/objects/task/status.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import { isApiError } from "../../../../api/wire/status.ts";
import type { Bytes } from "../../../../system/bytes.ts";

import { summed } from "../../../../system/digest.ts";
import { getOwn } from "../../../../system/json.ts";
import type { Assignment } from "../../state/assignment.ts";
import { StartError } from "../../runtime/runtime.ts";
import { runtimeFor, containerRefOf, type AgentContext } from "../context.ts";

/** Sends each of a finished attempt's artifacts to the server. */
export async function saveArtifacts(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<SavedArtifact[]> {
  const { metadata, spec } = assignment.task;
  const saved: SavedArtifact[] = [];
  for (const { name, path } of spec.artifacts ?? []) {
    let sent = "";
    const upload = (): Bytes =>
      summed(
        runtimeFor(agent, assignment).archive(containerRefOf(assignment), path, signal),
        (sha256) => (sent = sha256),
      );
    try {
      const stored = await agent.client.request<Omit<SavedArtifact, "name">>({
        method: "PUT",
        path: pathOf(Tasks, metadata, "artifacts", name),
        upload,
        signal,
      });
      if (stored.sha256 !== sent) {
        throw new Error(`artifact ${name} was damaged on its way to the server`);
      }
      saved.push({ name, ...stored });
    } catch (error) {
      if (isApiError(error, "RequestEntityTooLarge", "BadRequest")) {
        throw new StartError("attempt", "ArtifactRefused", `artifact ${name}: ${error.message}`);
      }
      throw error;
    }
  }
  return saved;
}

/** Downloads an artifact into the attempt's folder, and returns the path of its file or folder there. */
export async function fetchArtifact(
  agent: AgentContext,
  assignment: Assignment,
  index: number,
  signal: AbortSignal,
): Promise<string> {
  const { task, inputs } = assignment;
  const { from = "", name = "" } = task.spec.fetch?.[index] ?? {};
  const failure = (retryClass: StartError["retryClass"], why: string): StartError =>
    new StartError(retryClass, "ArtifactUnavailable", `artifact ${name} of step ${from} ${why}`);
  const expected = getOwn(inputs?.artifacts, `${from}/${name}`);
  if (expected === undefined) throw failure("task", "was not saved");

  const folder = join(agent.folders.attempt(containerRefOf(assignment)), "fetched", String(index));
  const { unpackArtifact, UnsafeArchive } = await import("../../runtime/archive/unpack.ts");
  let received = "";
  try {
    const content = await agent.client.transport.bytes({
      method: "GET",
      path: pathOf(Tasks, refInNamespace(task, siblingName(task, from)), "artifacts", name),
      signal,
    });
    const root = await unpackArtifact(
      summed(content, (sha256) => (received = sha256)),
      folder,
    );
    if (received !== expected.sha256) throw new UnsafeArchive("does not match its checksum");
    return root;
  } catch (error) {
    if (isApiError(error, "NotFound")) throw failure("task", "is not in the server's blob folder");
    throw error instanceof UnsafeArchive ? failure("attempt", error.message) : error;
  }
}
