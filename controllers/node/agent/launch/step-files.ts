// The files that a step starts with: its workspace or source, its caches, and the artifacts that it fetches.

import { existsSync } from "node:fs";
import { chmod, mkdir, realpath, rename, stat, symlink } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { runtimeOf } from "../../../../api/objects/task/accessors.ts";
import { SOURCE_STEP, SourceArtifact } from "../../../../api/objects/task/job.ts";
import type { TaskSpec } from "../../../../api/objects/task/spec.ts";
import { codeOf, isSystemError, messageOf } from "../../../../system/errors.ts";
import { KeyedMutex } from "../../../../system/keyed-mutex.ts";
import { isWithin, mergeTree } from "../../../../system/trees.ts";
import { type Copy, type Mount, StartError } from "../../runtime/runtime.ts";
import type { Assignment } from "../../state/assignment.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";
import { fetchArtifact } from "../output/artifacts.ts";
import { makeOpenFolder, volumeFolder } from "./mounts.ts";

/** For a container. A task on the host has its files put in place at once. */
export interface StepFiles {
  mounts: Mount[];
  copies: Copy[];
}

/** The first steps of a Run may start together. */
const firstUses = new KeyedMutex();

export async function placeStepFiles(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<StepFiles> {
  const { spec } = assignment.task;
  const ref = containerRefOf(assignment);
  const inContainer = runtimeOf(spec) === "docker";
  const resolve = (path: string): Promise<string> =>
    runtimeFor(agent, assignment).resolve(ref, path);
  const files = await placeWorkingFolder(agent, assignment, signal);

  for (const { name, path } of spec.cache ?? []) {
    const [source, target] = [await agent.caches.take(ref, name), await resolve(path)];
    if (inContainer) files.mounts.push({ source, target, readOnly: false });
    else await onHost(`cache ${name}`, path, () => linkCache(source, target));
  }

  for (const [i, { from, name, path = name }] of (spec.fetch ?? []).entries()) {
    const isCopied = !inContainer || mayCopyTo(spec, await resolve(path), files.mounts);
    const folder = join(agent.folders.attempt(ref), "fetched", String(i));
    const source = await fetchArtifact(
      agent,
      assignment,
      { from, name, folder, reader: isCopied ? "owner" : "anyone" },
      signal,
    );
    const intoFolder = /(^|\/)\.?$/.test(path) && (await stat(source)).isFile();
    const target = await resolve(intoFolder ? join(path, basename(source)) : path);
    if (!inContainer) {
      const confinedTo = runtimeOf(spec) === "job" ? await resolve(".") : undefined;
      await onHost(`artifact ${name}`, path, () =>
        moveOver({ source, target }, confinedTo, signal),
      );
    } else if (isCopied) files.copies.push({ source, target });
    else files.mounts.push({ source, target, readOnly: false });
  }
  return files;
}

async function placeWorkingFolder(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<StepFiles> {
  const { spec } = assignment.task;
  const { workspace, source } = spec;
  const ref = containerRefOf(assignment);
  const runtime = runtimeOf(spec);
  const scratch = join(agent.folders.attempt(ref), "scratch");
  const checkOut = (): Promise<string> => {
    const folder = join(agent.folders.attempt(ref), "fetched", SOURCE_STEP);
    return fetchArtifact(
      agent,
      assignment,
      { from: SOURCE_STEP, name: SourceArtifact.files, folder, reader: "owner" },
      signal,
    );
  };

  if (workspace !== undefined) {
    const folder = volumeFolder(agent, assignment, workspace.volume);
    await firstUses.run(folder, async () => {
      if (source === undefined || existsSync(folder)) return;
      const files = await checkOut();
      await chmod(files, 0o777);
      await mkdir(dirname(folder), { recursive: true });
      await rename(files, folder);
    });
    await makeOpenFolder(folder);
    if (runtime === "job") await snapshot(agent, { source: folder, target: scratch }, signal);
    return { mounts: [{ source: folder, target: workspace.path, readOnly: false }], copies: [] };
  }
  if (source === undefined) return { mounts: [], copies: [] };
  if (runtime !== "docker") {
    await agent.erase(scratch);
    await rename(await checkOut(), scratch);
    return { mounts: [], copies: [] };
  }
  return {
    mounts: [{ source: await makeOpenFolder(scratch), target: source.path, readOnly: false }],
    copies: [{ source: await checkOut(), target: source.path }],
  };
}

/** A job reads with the agent's rights, so it works on a copy that no task can change under it. */
async function snapshot(
  agent: AgentContext,
  { source, target }: Copy,
  signal: AbortSignal,
): Promise<void> {
  const { docker } = agent.runtimes;
  if (docker?.snapshot === undefined) {
    throw new StartError(
      "task",
      "StartFailed",
      "to build or deploy from a workspace, its node needs Docker",
    );
  }
  await agent.erase(target);
  await docker.snapshot(source, await makeOpenFolder(target), signal);
}

/** A copy cannot go onto a read-only root or into memory, and other containers would not see one outside a mount. */
function mayCopyTo(spec: TaskSpec, target: string, shared: readonly Mount[]): boolean {
  const isUnder = (folder: string): boolean => isWithin(folder, target);
  if (spec.volumeMounts?.some(({ mountPath }) => isUnder(mountPath)) || isUnder("/dev")) {
    return false;
  }
  const isAlone = (spec.initContainers ?? spec.sidecars) === undefined;
  return (
    shared.some((mount) => isUnder(mount.target)) ||
    (isAlone && spec.securityContext?.readOnlyRootFilesystem !== true)
  );
}

async function onHost(what: string, path: string, place: () => Promise<void>): Promise<void> {
  await place().catch((error: unknown) => {
    if (!isSystemError(error) || codeOf(error) === "ENOSPC") throw error;
    throw new StartError(
      "attempt",
      "ArtifactUnavailable",
      `${what} cannot be put at ${path}: ${messageOf(error)}`,
    );
  });
}

/** A folder that is there already is the user's own, as under `run --local`, and is left to serve as the cache. */
async function linkCache(source: string, target: string): Promise<void> {
  if (existsSync(target)) return;
  await mkdir(dirname(target), { recursive: true });
  await symlink(source, target);
}

/** Whatever is already in a target folder stays, since it may be the user's own. */
async function moveOver(
  { source, target }: Copy,
  confinedTo: string | undefined,
  signal: AbortSignal,
): Promise<void> {
  if (confinedTo !== undefined) {
    await mkdir(confinedTo, { recursive: true });
    let parent = target === confinedTo ? target : dirname(target);
    while (!existsSync(parent)) parent = dirname(parent);
    if (!isWithin(await realpath(confinedTo), await realpath(parent))) {
      throw new StartError(
        "task",
        "ArtifactUnavailable",
        "a link leads its fetched files out of the working folder",
      );
    }
  }
  await mkdir(dirname(target), { recursive: true });
  await mergeTree(Buffer.from(source), Buffer.from(target), signal);
}
