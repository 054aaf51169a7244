import {
  referencesOf,
  type RuntimeName,
  runtimeOf,
  usesHostNetwork,
} from "../../../api/objects/task/accessors.ts";
import type { Task } from "../../../api/objects/task.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { getOwn } from "../../../system/json.ts";
import { RuntimeDown } from "../runtime/actions.ts";
import type { Assignment } from "../state/assignment.ts";
import type { AssignmentStore } from "../state/assignment-store.ts";
import type { Context } from "../../loop/context.ts";
import type { Folders } from "../runtime/folders.ts";
import type { Caches } from "./caches.ts";
import { NETWORK_ROLE, type Runtime, type ContainerRef } from "../runtime/runtime.ts";

/** How a task reaches the API, and what it needs in order to trust it. */
export interface ApiAddress {
  url: string;
  ca: string;
  /** `NAME:ADDRESS` lines for a container's /etc/hosts. */
  hosts: string[];
}

/** What the agent's parts share. */
export interface AgentContext extends Context {
  node: { name: string; address: string; platform: string };
  assignments: AssignmentStore;
  folders: Folders;
  caches: Caches;
  runtimes: Partial<Record<RuntimeName, Runtime>>;
  /** Whether the tunnel to a server is up. */
  connected(): boolean;
  apiAddress(runtime: RuntimeName): Promise<ApiAddress>;
  /** Removes a folder that tasks have written, whoever owns its files. */
  erase(folder: string): Promise<void>;
  /** Whether a restore has replaced the data in this folder of a Volume. */
  isSuperseded(folder: string): boolean;
  /** Whether Services have lately sent traffic to this task. */
  hasServed(taskUid: string): boolean;
  /** Whether one still does. */
  isRouted(taskUid: string): boolean;
  /** Whether a Service that selects this task, which has left it, still leads anywhere. */
  hasOtherEndpoints(task: Task): boolean;
  /** Before a task's first start. Throws if a NetworkPolicy for it cannot be enforced here. */
  admitToNetwork(task: Task, signal: AbortSignal): Promise<void>;
  /** Before each start of its containers. */
  prepareNetwork(assignment: Assignment, signal: AbortSignal): Promise<void>;
}

export function runtimeFor(
  { runtimes }: AgentContext,
  { task }: Pick<Assignment, "task">,
): Runtime {
  const runtime = runtimes[runtimeOf(task.spec)];
  if (runtime === undefined) {
    throw new RuntimeDown(`this agent was started without the ${runtimeOf(task.spec)} runtime`);
  }
  return runtime;
}

export function containerRefOf(
  { key, task, attempt, inputs }: Assignment,
  role?: string,
  number: number = attempt.number,
): ContainerRef {
  return {
    key,
    task,
    attempt: number,
    role,
    image: getOwn(inputs?.images, task.spec.image ?? "")?.reference,
  };
}

/** Whether its network has to exist before its own container does. */
export function needsNetworkContainer(spec: TaskSpec): boolean {
  if (usesHostNetwork(spec)) return false;
  return (
    auxContainersOf(spec).length > 0 ||
    referencesOf(spec).some((reference) => reference.source === "task" && reference.fact === "ip")
  );
}

function auxContainersOf(spec: TaskSpec): string[] {
  return [...(spec.initContainers ?? []), ...(spec.sidecars ?? [])].map(({ name }) => name);
}

/** Every container that an attempt may have, with the one that others depend on last. */
export function containerRefsOf(assignment: Assignment, number: number): ContainerRef[] {
  const { spec } = assignment.task;
  return [
    undefined,
    ...auxContainersOf(spec),
    ...(needsNetworkContainer(spec) ? [NETWORK_ROLE] : []),
  ].map((role) => containerRefOf(assignment, role, number));
}
