// A step with `inputs` asks the server for an earlier result before it starts, and leaves its own after a success.

import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join, posix } from "node:path";
import { Tasks } from "../../../../api/objects/task.ts";
import { runtimeOf } from "../../../../api/objects/task/accessors.ts";
import { SOURCE_STEP, SourceArtifact } from "../../../../api/objects/task/job.ts";
import { Annotation } from "../../../../api/objects/well-known.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import type { StepResult } from "../../../../api/wire/node-calls.ts";
import { ApiError } from "../../../../api/wire/status.ts";
import { timestamp } from "../../../../system/clock.ts";
import { unsafeCast } from "../../../../system/json.ts";
import { type Listing, listingOf } from "../../../../system/listing.ts";
import { isWithin } from "../../../../system/trees.ts";
import { StartError } from "../../runtime/runtime.ts";
import type { Assignment, Termination } from "../../state/assignment.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";
import { fetchArtifact } from "../output/artifacts.ts";
import { filesRead, reuseKey } from "./key.ts";

/** Records the attempt's key, and returns how it ends if it need not run. */
export async function reusedResult(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<Termination | undefined> {
  const { task, inputs } = assignment;
  if (task.spec.inputs === undefined || inputs === undefined) return undefined;
  const listing = await listingFor(agent, assignment, signal);
  checkMatches(assignment, listing);
  const key = reuseKey({ task, inputs, listing, platform: agent.node.platform });
  agent.assignments.update(assignment.key, () => ({ reuseKey: key }));
  if (task.metadata.annotations?.[Annotation.noReuse] !== undefined) return undefined;

  const path = pathOf(Tasks, task.metadata, "results");
  const { result } = await agent.client.request<{ result?: StepResult }>({
    method: "POST",
    path,
    body: { key },
    signal,
  });
  if (result === undefined) return undefined;
  const { run, outputs, artifacts } = result;
  const message = `nothing that it reads has changed since ${run}`;
  return {
    succeeded: true,
    reason: "Reused",
    message,
    outputs,
    artifacts,
    finishedAt: timestamp(agent.clock),
  };
}

/** A result that is not kept only costs time, so this never fails a step. */
export async function keepResult(
  { client, log }: AgentContext,
  { task, reuseKey: key }: Assignment,
  { outputs, artifacts }: Termination,
  signal: AbortSignal,
): Promise<void> {
  if (key === undefined) return;
  const path = pathOf(Tasks, task.metadata, "results");
  await client
    .request({ method: "PUT", path, body: { key, outputs, artifacts }, signal })
    .catch((error: unknown) => {
      if (!(error instanceof ApiError)) throw error;
      log.debug({ task: task.metadata.name, error: error.message }, "could not keep a result");
    });
}

/** With no source, a process may still start among files, as under `run --local`. */
async function listingFor(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<Listing> {
  const { spec } = assignment.task;
  const ref = containerRefOf(assignment);
  if (spec.inputs?.length === 0) return [];
  if (spec.source === undefined) {
    const folder =
      runtimeOf(spec) === "process"
        ? await runtimeFor(agent, assignment).resolve(ref, ".")
        : undefined;
    return folder !== undefined && existsSync(folder) ? listingOf(folder) : [];
  }
  const folder = join(agent.folders.assignment(assignment.key), SourceArtifact.listing);
  const file = await fetchArtifact(
    agent,
    assignment,
    { from: SOURCE_STEP, name: SourceArtifact.listing, folder, reader: "owner" },
    signal,
  );
  return unsafeCast<Listing>(JSON.parse(await readFile(file, "utf8")));
}

/** A misspelt input would have the step reused whatever changes. */
function checkMatches({ task: { spec } }: Assignment, listing: Listing): void {
  const fetched = (spec.fetch ?? []).map(({ name, path = name }) => posix.normalize(path));
  const unmatched = spec.inputs?.find(
    (pattern) =>
      !pattern.startsWith("!") &&
      !fetched.some((path) => isWithin(path, posix.normalize(pattern))) &&
      filesRead([pattern], listing).length === 0,
  );
  if (unmatched === undefined) return;
  const where = spec.source === undefined ? "; the pipeline has no source" : " in the source";
  throw new StartError("task", "InputMissing", `its input ${unmatched} matches no file${where}`);
}
