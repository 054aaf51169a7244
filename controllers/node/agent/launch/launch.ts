// Resolves all that a container needs before it starts: variables, mounts and artifacts.

import { mkdir, open, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import type { Container } from "../../../../api/objects/task/container.ts";
import { runtimeOf } from "../../../../api/objects/task/accessors.ts";
import { codeOf, isSystemError } from "../../../../system/errors.ts";
import { mergeTree } from "../../../../system/trees.ts";
import { OUTPUT_FILE } from "../../runtime/folders.ts";
import type { Assignment, Inputs } from "../../state/assignment.ts";
import { fetchArtifact } from "../output/artifacts.ts";
import { type Launch, type Mount, StartError } from "../../runtime/runtime.ts";
import {
  type ApiAddress,
  needsNetworkContainer,
  runtimeFor,
  containerRefOf,
  type AgentContext,
} from "../context.ts";
import { environmentOf, withExpandedArgs } from "./environment.ts";
import { withLocalImage } from "./images.ts";
import { makeOpenFolder, mountsOf, volumeFolder } from "./mounts.ts";

const EXCHANGE_IN_CONTAINER = "/orchctl";
const CA_FILE = "ca.crt";
const NO_INPUTS: Inputs = { data: {}, values: {}, artifacts: {}, volumes: {}, masks: [] };

function exchanges({ task: { spec } }: Assignment): boolean {
  return spec.restartPolicy !== "Always" || spec.injectApiToken === true;
}

async function apiOf(
  agent: AgentContext,
  { task: { spec } }: Assignment,
): Promise<ApiAddress | undefined> {
  return spec.injectApiToken ? agent.apiAddress(runtimeOf(spec)) : undefined;
}

/** A container's variables. This changes nothing, and throws a StartError if one cannot be resolved. */
export async function variablesOf(
  agent: AgentContext,
  assignment: Assignment,
  container: Container,
  ip: string | undefined,
): Promise<Record<string, string>> {
  const { task, inputs = NO_INPUTS } = assignment;
  const onHost = runtimeOf(task.spec) === "process";
  const exchange = onHost
    ? agent.folders.exchange(containerRefOf(assignment))
    : EXCHANGE_IN_CONTAINER;
  const { workspace } = task.spec;
  const api = await apiOf(agent, assignment);
  const provided = {
    ...(exchanges(assignment) ? { ORCH_OUTPUT: join(exchange, OUTPUT_FILE) } : {}),
    ...(workspace
      ? {
          ORCH_WORKSPACE: onHost
            ? volumeFolder(agent, assignment, workspace.volume)
            : workspace.path,
        }
      : {}),
    ...(api
      ? {
          ORCH_API_URL: api.url,
          ORCH_API_TOKEN: inputs.apiToken ?? "",
          ORCH_API_CA: api.ca,
          ORCH_API_CA_FILE: join(exchange, CA_FILE),
        }
      : {}),
  };
  const { name: node, address } = agent.node;
  return environmentOf(container, {
    task,
    inputs,
    provided,
    facts: { node, hostIP: address, ip: ip ?? address },
  });
}

/** Makes what all of an attempt's containers share, and returns its mounts. */
export async function prepareSharedMounts(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<Mount[]> {
  const { spec } = assignment.task;
  const ref = containerRefOf(assignment);
  const mounts: Mount[] = [];
  if (exchanges(assignment)) {
    const source = await makeOpenFolder(agent.folders.exchange(ref));
    const api = await apiOf(agent, assignment);
    if (api !== undefined) await createFile(join(source, CA_FILE), api.ca, 0o644);
    // Without root, the agent could not read one that a container made under a strict umask.
    if (runtimeOf(spec) === "docker" && process.getuid?.() !== 0) {
      await createFile(agent.folders.outputs(ref), "", 0o666);
    }
    mounts.push({ source, target: EXCHANGE_IN_CONTAINER, readOnly: false });
  }
  if (spec.workspace !== undefined) {
    mounts.push({
      source: await makeOpenFolder(volumeFolder(agent, assignment, spec.workspace.volume)),
      target: spec.workspace.path,
      readOnly: false,
    });
  }
  for (const [i, { name, path = name }] of (spec.fetch ?? []).entries()) {
    const source = await fetchArtifact(agent, assignment, i, signal);
    const intoFolder = /(^|\/)\.?$/.test(path) && (await stat(source)).isFile();
    const target = await runtimeFor(agent, assignment).resolve(
      ref,
      intoFolder ? join(path, basename(source)) : path,
    );
    if (runtimeOf(spec) === "docker") mounts.push({ source, target, readOnly: false });
    else {
      await moveOver(source, target, signal).catch((error: unknown) => {
        if (!isSystemError(error) || codeOf(error) === "ENOSPC") throw error;
        const message = `artifact ${name} cannot be put at ${path}: ${error.message}`;
        throw new StartError("attempt", "ArtifactUnavailable", message);
      });
    }
  }
  return mounts;
}

/** Leaves alone whatever has the name, so that it cannot follow a link that an init container left there. */
async function createFile(path: string, content: string, mode: number): Promise<void> {
  const file = await open(path, "wx").catch((error: unknown) =>
    codeOf(error) === "EEXIST" ? undefined : Promise.reject(error),
  );
  try {
    await file?.chmod(mode);
    await file?.writeFile(content);
  } finally {
    await file?.close();
  }
}

/** Whatever is already in a target folder stays, since it may be the user's own. */
async function moveOver(source: string, target: string, signal: AbortSignal): Promise<void> {
  await mkdir(dirname(target), { recursive: true });
  await mergeTree(Buffer.from(source), Buffer.from(target), signal);
}

export async function launchOf(
  agent: AgentContext,
  assignment: Assignment,
  {
    role,
    container,
    ip,
    shared,
  }: { role?: string; container: Container; ip: string | undefined; shared: readonly Mount[] },
  signal: AbortSignal,
): Promise<Launch> {
  const env = await variablesOf(agent, assignment, container, ip);
  const local = withLocalImage(assignment, container);
  return {
    ref: containerRefOf(assignment, role),
    container: withExpandedArgs(local, env),
    env,
    mounts: [...shared, ...(await mountsOf(agent, assignment, local, signal))],
    joinsNetwork: needsNetworkContainer(assignment.task.spec),
    hosts: (await apiOf(agent, assignment))?.hosts ?? [],
  };
}
