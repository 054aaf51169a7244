import { unsafeCast } from "../../system/json.ts";
import type { Client } from "../client/client.ts";
import { titleOf } from "../objects/meta.ts";
import type { Release, ReleasedObject } from "../objects/release.ts";
import { Tasks } from "../objects/task.ts";
import type { Pins } from "../objects/task/images.ts";
import { mergePatch } from "../wire/merge-patch.ts";
import { ApiError } from "../wire/status.ts";
import type { ValidatedManifest } from "./check.ts";
import { checkObjects, pinsOf, readObjects } from "./release.ts";

/** An earlier Release's objects, with its config and its exact images. */
export async function manifestsToReturnTo(
  client: Client,
  target: Release,
): Promise<ValidatedManifest[]> {
  if (target.status.phase !== "Live" && target.status.phase !== "Superseded") {
    throw new ApiError(
      "Conflict",
      `${titleOf(target)} was never live, so there is no returning to it`,
    );
  }
  const { objects, missing } = await readObjects(client, target);
  if (missing[0] !== undefined) {
    throw new ApiError(
      "Conflict",
      `${titleOf(target)} has lost its copy of ${titleOf(missing[0])}`,
    );
  }
  const pinned = objects.map((object) => withPins(object, pinsOf(object, target.status.images)));
  return checkObjects(client, pinned, target.metadata.namespace);
}

function withPins(object: ReleasedObject, pinnedImages: Pins | undefined): ReleasedObject {
  if (pinnedImages === undefined) return object;
  const spec =
    object.kind === Tasks.kind ? { pinnedImages } : { template: { spec: { pinnedImages } } };
  return unsafeCast<ReleasedObject>(mergePatch(object, { spec }));
}
