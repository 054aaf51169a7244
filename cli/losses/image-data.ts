// What an image declares with VOLUME.

import type { Task } from "../../api/objects/task.ts";
import { clusterImageOf, untagged } from "../../api/objects/task/images.ts";
import type { TaskSpec } from "../../api/objects/task/spec.ts";
import { isWithin } from "../../system/trees.ts";
import { howToAccept, Loss } from "./names.ts";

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
  if (path !== undefined) {
    return `would erase what its image keeps in ${path}, which is in no volume. Save it first, with a dump or \`orchctl cp ${task.metadata.name}:${path} saved\`, and mount a volume there. To go on, pass --accept-loss=${Loss.imageVolume}.`;
  }
  // Another image may keep its data elsewhere.
  const isSameImage = untagged(image) === untagged(task.spec.image ?? "");
  if (!isSameImage || clusterImageOf(image) !== undefined) return undefined;
  const dropped = task.status.keptPaths?.find((each) => mountOver(each) === undefined);
  return (
    dropped &&
    `would start empty: its image keeps its data in ${dropped}, where no volume would be mounted any more. ${howToAccept(Loss.imageVolume)}`
  );
}
