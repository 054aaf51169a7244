// A program whose mount has moved or gone finds none of its files, and writes new ones into its container.

import { posix } from "node:path";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { storageOf } from "../../objects/task/writers.ts";
import { howToAccept, Loss } from "./names.ts";

interface Mount {
  path: string;
  /** A Volume's title or a host's path, followed by the subPath. */
  source: string;
  volume: string | undefined;
  readOnly: boolean;
}

export interface MountRules {
  /** The Volumes that have been used, and so may hold the data that a mount is for. */
  usedVolumes: ReadonlySet<string>;
  /** An earlier version has shown that it runs without a mount that came later. */
  isRollback: boolean;
}

/** What goes wrong if a task that has `spec` is replaced by one that has `next`. */
export function mountProblem(
  spec: TaskSpec,
  next: TaskSpec,
  { usedVolumes, isRollback }: MountRules,
): string | undefined {
  const mounts = mountsOf(next);
  const problems = mountsOf(spec).flatMap(({ path, source, volume, readOnly }): string[] => {
    const there = mounts.find((each) => each.path === path);
    if (readOnly || there?.source === source) return [];
    if (there !== undefined) {
      const holdsData = there.volume !== volume && usedVolumes.has(there.volume ?? "");
      return holdsData
        ? []
        : [
            `would have ${there.source} at ${path} in place of ${source}, and so start without its data.`,
          ];
    }
    const lost = "What it still writes there would go with its container.";
    const moved = mounts.find((each) => each.source === source);
    if (moved !== undefined) {
      return [`would have ${source} at ${moved.path}, and no longer at ${path}. ${lost}`];
    }
    return isRollback ? [] : [`would no longer have ${source} at ${path}. ${lost}`];
  });
  return problems[0] && `${problems[0]} ${howToAccept(Loss.changedMount)}`;
}

function mountsOf({ volumes = [], volumeMounts = [] }: TaskSpec): Mount[] {
  return volumeMounts.flatMap(({ name, mountPath, subPath = "", readOnly = false }) => {
    const mounted = volumes.find((each) => each.name === name);
    const volume = mounted?.volume?.name;
    const root = volume === undefined ? mounted && storageOf(mounted)?.path : `volume/${volume}`;
    if (root === undefined) return [];
    return {
      path: posix.resolve(mountPath),
      source: posix.join(root, subPath, "."),
      volume,
      readOnly,
    };
  });
}
