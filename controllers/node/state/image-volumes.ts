// Docker gives each path that an image declares with VOLUME a volume of its own, unless something is
// mounted at exactly that path. It would hide what a Volume has there, and go with the container.

import { posix } from "node:path";
import type { Container } from "../../../api/objects/task/container.ts";
import { getOwn } from "../../../system/json.ts";
import { isWithin } from "../../../system/trees.ts";
import type { Assignment } from "./assignment.ts";

export interface ImageVolume {
  path: string;
  /** The writable mount of a Volume that it lies in, if there is one. */
  within?: { name: string; subPath: string };
}

/** Those of a container's image that the container does not mount itself. */
export function imageVolumesOf({ task, inputs }: Assignment, container: Container): ImageVolume[] {
  const { volumes = [] } = getOwn(inputs?.images, container.image ?? "") ?? {};
  const deepestFirst = (container.volumeMounts ?? []).toSorted(
    (a, b) => b.mountPath.length - a.mountPath.length,
  );
  return volumes.flatMap((path): ImageVolume[] => {
    const mount = deepestFirst.find(({ mountPath }) => isWithin(mountPath, path));
    if (mount === undefined) return [{ path }];
    const below = posix.relative(mount.mountPath, path);
    if (below === "") return [];
    const { name, subPath = "", readOnly } = mount;
    const isVolume = task.spec.volumes?.some((each) => each.name === name && each.volume);
    return [
      isVolume && !readOnly
        ? { path, within: { name, subPath: posix.join(subPath, below) } }
        : { path },
    ];
  });
}

/** Those of the task's own image that lie in storage which outlives it. */
export function keptPathsOf({ task: { spec }, inputs }: Assignment): string[] {
  const lasting = (spec.volumeMounts ?? []).filter(({ name }) =>
    spec.volumes?.some((each) => each.name === name && (each.volume ?? each.hostPath)),
  );
  const { volumes = [] } = getOwn(inputs?.images, spec.image ?? "") ?? {};
  return volumes.filter((path) => lasting.some(({ mountPath }) => isWithin(mountPath, path)));
}
