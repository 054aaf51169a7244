// What the step of a backup needs from its agent.

import { join } from "node:path";
import { Tasks } from "../../../../api/objects/task.ts";
import { runtimeOf } from "../../../../api/objects/task/accessors.ts";
import { CLUSTER_BACKUP_FILE } from "../../../../api/objects/task/backup-job.ts";
import type { JobFile } from "../../../../api/wire/job-file.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import { writeDurably } from "../../../../system/files.ts";
import { mapValues } from "../../../../system/json.ts";
import { readStatus } from "../../runtime/process/status-file.ts";
import type { ContainerRef } from "../../runtime/runtime.ts";
import { type Assignment, isLive } from "../../state/assignment.ts";
import { type AgentContext, containerRefOf } from "../context.ts";

/** By name, the folders of an assignment's Volumes. */
export function volumeFoldersOf(
  { folders }: AgentContext,
  assignment: Assignment | undefined,
): Record<string, string> {
  return mapValues(assignment?.inputs?.volumes ?? {}, ({ uid }) => folders.volume(uid));
}

export function backupFactsFor(
  agent: AgentContext,
  { key }: ContainerRef,
): Pick<JobFile, "volumes" | "docker" | "processGroups"> {
  const { assignments, folders, runtimes } = agent;
  const volumes = volumeFoldersOf(agent, assignments.get(key));
  const own = Object.values(volumes);
  const processGroups = assignments
    .list()
    .filter((other) => isLive(other) && runtimeOf(other.task.spec) === "process")
    .filter((other) =>
      Object.values(volumeFoldersOf(agent, other)).some((folder) => own.includes(folder)),
    )
    .flatMap((other) => readStatus(folders.attempt(containerRefOf(other)))?.group ?? []);
  // A node whose tasks are all processes need not have an engine that answers.
  const hasDocker =
    runtimes.docker !== undefined &&
    assignments.list().some((other) => runtimeOf(other.task.spec) === "docker");
  return {
    volumes,
    processGroups,
    docker: hasDocker ? { host: process.env["DOCKER_HOST"] } : undefined,
  };
}

/** Puts the cluster's backup in the working folder of the job that is to upload it. */
export async function fetchClusterBackup(
  { client, folders }: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<void> {
  const { metadata, spec } = assignment.task;
  if (spec.job?.backup?.cluster !== true) return;
  const content = await client.transport.bytes({
    method: "GET",
    path: pathOf(Tasks, metadata, "backup"),
    signal,
  });
  await writeDurably(
    join(folders.attempt(containerRefOf(assignment)), "scratch", CLUSTER_BACKUP_FILE),
    content,
  );
}
