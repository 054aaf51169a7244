// What `orchctl build` and a pipeline's build step have in common.

import { applyAll } from "../../api/apply/apply.ts";
import { checkManifests, type ValidatedManifest } from "../../api/apply/check.ts";
import type { Client } from "../../api/client/client.ts";
import { builtAs } from "../../api/formats/manifest.ts";
import { type Image, imageNameFor, Images } from "../../api/objects/image.ts";
import { clusterReference } from "../../api/objects/task/images.ts";
import { Label } from "../../api/objects/well-known.ts";
import { awaitImages } from "../follow/builds.ts";
import type { Session } from "../session.ts";
import type { Uploads } from "./uploads.ts";

/** With `name` as its project, its build gets that project's logins as a Compose file's does. */
export function imageManifest(
  { client, namespace }: Session,
  name: string,
  spec: Image["spec"],
  { file, annotations }: { file: string; annotations?: Record<string, string> },
): Promise<ValidatedManifest[]> {
  const metadata = {
    name: imageNameFor(name, spec),
    labels: { [Label.project]: name },
    ...(annotations && { annotations }),
  };
  return checkManifests([builtAs(Images, { metadata, spec }, () => ({ file }))], {
    client,
    namespace,
  });
}

/** Returns the image's reference. */
export async function buildAndStore(
  client: Client,
  manifests: readonly ValidatedManifest[],
  uploads: Uploads,
  signal: AbortSignal,
): Promise<string> {
  const [applied] = await applyAll(client, manifests, {
    builder: {
      upload: (images) => uploads.send(client, images, signal),
      awaitBuilt: (images) => awaitImages(client, images, { stored: true, local: false }, signal),
    },
  });
  return clusterReference(applied?.after.metadata.name ?? "");
}
