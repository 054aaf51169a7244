// Resolves all that a container needs before it starts: variables, mounts and files.

import { open } from "node:fs/promises";
import { join } from "node:path";
import type { Container } from "../../../../api/objects/task/container.ts";
import { runtimeOf } from "../../../../api/objects/task/accessors.ts";
import { codeOf } from "../../../../system/errors.ts";
import { OUTPUT_FILE } from "../../runtime/folders.ts";
import type { Assignment, Inputs } from "../../state/assignment.ts";
import { type Launch, type Mount, NETWORK_ROLE } from "../../runtime/runtime.ts";
import {
  type ApiAddress,
  needsNetworkContainer,
  containerRefOf,
  type AgentContext,
} from "../context.ts";
import { fetchClusterBackup } from "./backup-jobs.ts";
import { checkFitsKernel, environmentOf, withExpandedArgs } from "./environment.ts";
import { withLocalImage } from "./images.ts";
import { imageMountsOf, makeOpenFolder, mountsOf, volumeFolder } from "./mounts.ts";
import { placeStepFiles, type StepFiles } from "./step-files.ts";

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
  const onHost = runtimeOf(task.spec) !== "docker";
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
  const facts = { node, hostIP: address, ip: ip ?? address };
  const env = environmentOf(container, { task, inputs, provided, facts });
  // A job writes and connects where these say, with the agent's rights.
  return runtimeOf(task.spec) === "job" ? { ...env, ...provided } : env;
}

/** Makes what all of an attempt's containers share. */
export async function prepareShared(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<StepFiles> {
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
  await fetchClusterBackup(agent, assignment, signal);
  const files = await placeStepFiles(agent, assignment, signal);
  return { mounts: [...mounts, ...files.mounts], copies: files.copies };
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

export async function launchOf(
  agent: AgentContext,
  assignment: Assignment,
  {
    role,
    container,
    ip,
    shared,
  }: { role?: string; container: Container; ip: string | undefined; shared: StepFiles },
  signal: AbortSignal,
): Promise<Launch> {
  const env = await variablesOf(agent, assignment, container, ip);
  const local = withLocalImage(assignment, container);
  const expanded = withExpandedArgs(local, env);
  const { spec } = assignment.task;
  if (runtimeOf(spec) !== "job") checkFitsKernel(expanded, env);
  // What is copied lies in a shared mount if there are several containers, so once is enough.
  const first = spec.initContainers?.[0] ?? spec.sidecars?.[0];
  return {
    ref: containerRefOf(assignment, role),
    container: expanded,
    env,
    copies: role === first?.name ? shared.copies : [],
    mounts: [
      ...shared.mounts,
      ...(await mountsOf(agent, assignment, local, signal)),
      ...(role === NETWORK_ROLE ? [] : await imageMountsOf(agent, assignment, container, signal)),
    ],
    joinsNetwork: needsNetworkContainer(assignment.task.spec),
    hosts: (await apiOf(agent, assignment))?.hosts ?? [],
  };
}
