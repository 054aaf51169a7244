// What is checked before a Release is made, by whoever makes it.

import type { Client } from "../client/client.ts";
import { isDeleting } from "../objects/meta.ts";
import { liveAmong, type Release } from "../objects/release.ts";
import { hasFinished, type Task } from "../objects/task.ts";
import { clusterImageOf } from "../objects/task/images.ts";
import { sharedStorage } from "../objects/task/writers.ts";
import { applyAll } from "./apply.ts";
import { type Replacement, replacementsOf } from "./changes.ts";
import type { ValidatedManifest } from "./check.ts";
import { checkLosses } from "./losses/losses.ts";
import { tasksOfProject } from "./make-release.ts";
import { allPinsOf, asWritten } from "./release.ts";
import { assertRoutesFree, checkRoutesToDropped } from "./taken-routes.ts";
import type { Applied } from "./write.ts";

export interface Project {
  name: string;
  namespace: string;
  /** Oldest first. */
  releases: readonly Release[];
}

interface Checked {
  dryRuns: Applied[];
  warnings: string[];
  /** One for each service that will be down for a moment. */
  downtimes: string[];
  /** The project's tasks that nothing replaces. */
  untouched: Task[];
}

/** The loop tries the writes again. Here a refusal comes with its line, and before anything is uploaded. */
export async function checkRelease(
  client: Client,
  { name, namespace, releases }: Project,
  manifests: readonly ValidatedManifest[],
  { isRollback, accepts }: { isRollback: boolean; accepts(loss: string): boolean },
): Promise<Checked> {
  const live = liveAmong(releases);
  await assertRoutesFree(client, name, manifests, live);
  const ofRoutes = await checkRoutesToDropped(client, manifests, live);
  const pins = allPinsOf(live);
  const [dryRuns, tasks] = await Promise.all([
    applyAll(
      client,
      manifests.map((manifest) => asWritten(manifest, pins)),
      {
        dryRun: true,
        // A Release stops a service that has been renamed before it starts the new one. What a
        // rollback's files lose was accepted when they were deployed.
        accepts: (loss) => loss === "second-writer" || isRollback || accepts(loss),
      },
    ),
    tasksOfProject(client, namespace, name),
  ]);
  const running = tasks.filter((task) => !hasFinished(task) && !isDeleting(task));
  const ofAll = replacementsOf(tasks, dryRuns);
  const replaced = new Set(ofAll.map(({ task }) => task));
  const replacements = ofAll.filter(({ task }) => running.includes(task));
  const change = { live, running, replacements, dryRuns, isRollback, accepts };
  return {
    dryRuns,
    warnings: [...ofRoutes, ...(await checkLosses(client, namespace, change))],
    downtimes: Array.from(new Set(replacements.flatMap(downtimeOf))),
    untouched: tasks.filter((task) => !replaced.has(task)),
  };
}

function downtimeOf({ task, title, next }: Replacement): string[] {
  const storage = sharedStorage(task.spec, next, true);
  if (storage === undefined) return [];
  const isOtherImage = task.spec.image !== next.image && clusterImageOf(next.image) === undefined;
  const images = isOtherImage
    ? ` Its image changes from ${task.spec.image} to ${next.image}, and back on the same data if the Release fails.`
    : "";
  return [
    `${title} stops before its successor starts, since both write ${storage.type} ${storage.path}.${images}`,
  ];
}
