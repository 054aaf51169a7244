import { isDeployed } from "../../api/apply/make-release.ts";
import type { Stored } from "../../api/apply/superseded.ts";
import type { Client } from "../../api/client/client.ts";
import { isKind } from "../../api/objects/definition.ts";
import { isDeleting, titleOf } from "../../api/objects/meta.ts";
import { hasFinished, Tasks } from "../../api/objects/task.ts";
import { volumesOf } from "../../api/objects/task/accessors.ts";
import { sourceOf } from "../../api/objects/task/writers.ts";
import { Volumes } from "../../api/objects/volume.ts";
import { Label } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { failure } from "../exit.ts";

/**
 * A deletion cannot be taken back, and the service would go on writing to what is then no longer
 * backed up. Throws for a Volume that a deployed service runs on, unless that is deleted too.
 */
export async function assertNoneInService(
  client: Client,
  targets: readonly Stored[],
): Promise<void> {
  const objects = targets.map(({ object }) => object);
  const going = new Set(objects.map(({ metadata }) => metadata.uid));
  const volumes = objects.filter((object) => isKind(Volumes, object) && !isDeleting(object));
  for (const namespace of new Set(volumes.map(({ metadata }) => metadata.namespace))) {
    const selection = { namespace, labelSelector: Label.project };
    const tasks = await ignoreErrors(["Forbidden"], client.list(Tasks, selection));
    for (const task of tasks?.items ?? []) {
      if (isDeleting(task) || hasFinished(task) || going.has(sourceOf(task))) continue;
      const used = volumes.find(
        ({ metadata }) =>
          metadata.namespace === namespace && volumesOf(task.spec).includes(metadata.name),
      );
      if (used !== undefined && (await isDeployed(client, task))) {
        throw failure(
          `${titleOf(task)} uses ${titleOf(used)}, whose deletion would erase its data for good. First deploy without it, or scale its service to 0.`,
        );
      }
    }
  }
}
