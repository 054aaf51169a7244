// What an image declares with VOLUME.

import { isDeployed } from "../make-release.ts";
import type { Client } from "../../client/client.ts";
import { tasksSelector } from "../../client/tasks-of.ts";
import { DaemonSets } from "../../objects/daemon-set.ts";
import { isKind } from "../../objects/definition.ts";
import { Deployments } from "../../objects/deployment.ts";
import { type ApiObject, isDeleting, titleOf } from "../../objects/meta.ts";
import { hasFinished, type Task, Tasks } from "../../objects/task.ts";
import { clusterImageOf, untagged } from "../../objects/task/images.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { isWithin } from "../../../system/trees.ts";
import { howToAccept, Loss, refusal } from "./names.ts";

/** The paths that hold what may be a database's, in no volume. */
export function unkeptPulledPathsOf({ spec, status }: Task): string[] {
  return clusterImageOf(spec.image) === undefined ? (status.unkeptPaths ?? []) : [];
}

function erasureOf({ metadata }: Task, path: string): string {
  return `would erase what its image keeps in ${path}, which is in no volume. Save it first, with a dump or \`orchctl cp ${metadata.name}:${path} saved\`, and mount a volume there. To go on, pass --accept-loss=${Loss.imageVolume}.`;
}

/** What `deploy` has made gets a new task only on the terms on which it is deployed. `describe` names the cause. */
export async function assertReplacingKeepsData(
  client: Client,
  tasks: readonly Task[],
  describe: (task: Task) => string,
): Promise<void> {
  for (const task of tasks) {
    const [path] = unkeptPulledPathsOf(task);
    if (path !== undefined && (await isDeployed(client, task))) {
      throw refusal(`${describe(task)} ${erasureOf(task, path)}`);
    }
  }
}

export async function assertRestartKeepsData(client: Client, workload: ApiObject): Promise<void> {
  if (!isKind(Deployments, workload) && !isKind(DaemonSets, workload)) return;
  const { items } = await client.list(Tasks, tasksSelector(workload));
  const running = items.filter((task) => !isDeleting(task) && !hasFinished(task));
  await assertReplacingKeepsData(client, running, () => `the new task of ${titleOf(workload)}`);
}

/**
 * What a pulled image keeps under VOLUME is likely a database's. A built one is replaced at every
 * deploy, so it counts only once the user mounts a volume there, and so shows that the data matters.
 */
export function imageDataProblem(task: Task, next: TaskSpec): string | undefined {
  const { image = "", volumeMounts = [], volumes = [] } = next;
  const mountOver = (path: string): { name: string } | undefined =>
    volumeMounts.find(({ mountPath }) => isWithin(mountPath, path));
  const path = task.status.unkeptPaths?.find((each) => {
    const mount = mountOver(each);
    if (mount === undefined) return clusterImageOf(task.spec.image) === undefined;
    return volumes.find(({ name }) => name === mount.name)?.emptyDir === undefined;
  });
  if (path !== undefined) return erasureOf(task, path);
  // Another image may keep its data elsewhere.
  const isSameImage = untagged(image) === untagged(task.spec.image ?? "");
  if (!isSameImage || clusterImageOf(image) !== undefined) return undefined;
  const dropped = task.status.keptPaths?.find((each) => mountOver(each) === undefined);
  return (
    dropped &&
    `would start empty: its image keeps its data in ${dropped}, where no volume would be mounted any more. ${howToAccept(Loss.imageVolume)}`
  );
}
