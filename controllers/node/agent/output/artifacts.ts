import { refInNamespace } from "../../../../api/objects/meta.ts";
import { siblingName, Tasks } from "../../../../api/objects/task.ts";
import type { SavedArtifact } from "../../../../api/objects/task/status.ts";
import { splitGlob } from "../../../../api/objects/task/step-fields.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import { isApiError } from "../../../../api/wire/status.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { summed } from "../../../../system/digest.ts";
import { messageOf } from "../../../../system/errors.ts";
import { PathPatterns } from "../../../../system/path-patterns.ts";
import { mapTar, shownName } from "../../../../system/tar.ts";
import { getOwn } from "../../../../system/json.ts";
import type { Assignment } from "../../state/assignment.ts";
import { StartError } from "../../runtime/runtime.ts";
import { runtimeFor, containerRefOf, type AgentContext } from "../context.ts";

const MATCHES_ROOT = "matches";

/** Sends a finished attempt's artifacts to the server. After a failure, those that are there and are always wanted. */
export async function saveArtifacts(
  agent: AgentContext,
  assignment: Assignment,
  succeeded: boolean,
  signal: AbortSignal,
): Promise<SavedArtifact[]> {
  const { metadata, spec } = assignment.task;
  const saved: SavedArtifact[] = [];
  for (const { name, path, when } of spec.artifacts ?? []) {
    if (!succeeded && when !== "Always") continue;
    const { base, pattern } = splitGlob(path);
    const whole = (): Bytes =>
      runtimeFor(agent, assignment).archive(containerRefOf(assignment), base, signal);
    let sent = "";
    const upload = (): Bytes =>
      summed(
        pattern === undefined ? whole() : matching(whole(), pattern, path),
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
      const isRefused = isApiError(error, "RequestEntityTooLarge", "BadRequest");
      if (!succeeded && (isRefused || error instanceof StartError)) continue;
      if (isRefused) {
        throw new StartError("attempt", "ArtifactRefused", `artifact ${name}: ${messageOf(error)}`);
      }
      throw error;
    }
  }
  return saved;
}

/** The archive of a folder with only what `pattern` matches in it. */
async function* matching(archive: Bytes, pattern: string, shown: string): Bytes {
  const patterns = new PathPatterns([pattern]);
  const kept = new Set<string>();
  const inRoot = (name: string): string => name.replace(/^[^/]*\/?|\/$/g, "");
  const renamed = (name: string): string => `${MATCHES_ROOT}/${inRoot(name)}`;
  yield* mapTar(archive, (entry) => {
    const path = inRoot(entry.path);
    if (path === "" || !patterns.matches(Buffer.from(path, "latin1").toString())) return [];
    if (entry.type === "hardlink" && !kept.has(inRoot(entry.target))) {
      throw new StartError(
        "attempt",
        "ArtifactUnreadable",
        `${shown} matches ${shownName(path)}, a hard link to a file that it does not match; copy that instead`,
      );
    }
    kept.add(path);
    return [
      {
        ...entry,
        path: renamed(entry.path),
        target: entry.type === "hardlink" ? renamed(entry.target) : entry.target,
      },
    ];
  });
  if (kept.size === 0) {
    throw new StartError(
      "attempt",
      "ArtifactMissing",
      `it left nothing that matches ${shown} to save as an artifact`,
    );
  }
}

/** Downloads an artifact into `folder`, and returns the path of its file or folder there. */
export async function fetchArtifact(
  agent: AgentContext,
  { task, inputs }: Assignment,
  {
    from,
    name,
    folder,
    reader,
  }: { from: string; name: string; folder: string; reader: "owner" | "anyone" },
  signal: AbortSignal,
): Promise<string> {
  const failure = (retryClass: StartError["retryClass"], why: string): StartError =>
    new StartError(retryClass, "ArtifactUnavailable", `artifact ${name} of step ${from} ${why}`);
  const expected = getOwn(inputs?.artifacts, `${from}/${name}`);
  if (expected === undefined) throw failure("task", "was not saved");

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
      reader,
    );
    if (received !== expected.sha256) throw new UnsafeArchive("does not match its checksum");
    return root;
  } catch (error) {
    if (isApiError(error, "NotFound")) throw failure("task", "is not in the server's blob folder");
    throw error instanceof UnsafeArchive ? failure("attempt", error.message) : error;
  }
}
