import { Informer } from "../../../api/client/informer.ts";
import { BackupPlans } from "../../../api/objects/backup-plan.ts";
import { DaemonSets } from "../../../api/objects/daemon-set.ts";
import type { Kind } from "../../../api/objects/definition.ts";
import { Deployments } from "../../../api/objects/deployment.ts";
import { type Image, Images, repositoryOf } from "../../../api/objects/image.ts";
import { type ApiObject, controllerOf } from "../../../api/objects/meta.ts";
import { Pipelines } from "../../../api/objects/pipeline.ts";
import { Releases } from "../../../api/objects/release.ts";
import { Runs } from "../../../api/objects/run.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { clusterImageOf } from "../../../api/objects/task/images.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { every } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { byText, stringsIn } from "../../../system/json.ts";
import type { Context } from "../../loop/context.ts";

const EVERY_MS = 30_000;
/** An apply builds its images first, and only then writes what names them. */
const UNNAMED_MS = 60_000;
/** The reference that `orchctl build` printed may be on its way into a file. */
const KEPT_UNNAMED_MS = 24 * 3_600_000;

const USERS: readonly Kind[] = [
  Releases,
  Deployments,
  DaemonSets,
  Pipelines,
  Runs,
  Tasks,
  BackupPlans,
];

/** Deletes the Images that nothing has named for a while. Their layers then go with the server's next sweep. */
export async function collectImages(
  { client, clock, log }: Context,
  images: Informer<Image>,
  signal: AbortSignal,
): Promise<void> {
  /** Any change to an Image makes it a new object, which starts its time afresh. */
  const unnamedSince = new WeakMap<Image, number>();

  async function collectIn(namespace: string | undefined): Promise<void> {
    const own = images.list().filter(({ metadata }) => metadata.namespace === namespace);
    const lists = await Promise.all(
      USERS.map((kind) => client.list(kind, { namespace }, { signal })),
    );
    const unnamed = new Set(
      unnamedAmong(
        own,
        lists.flatMap(({ items }) => items),
      ),
    );
    for (const image of own) {
      const since = unnamedSince.get(image) ?? clock.now();
      if (unnamed.has(image)) unnamedSince.set(image, since);
      else unnamedSince.delete(image);
      if (
        unnamed.has(image) &&
        clock.now() - since >= (isKept(image) ? KEPT_UNNAMED_MS : UNNAMED_MS)
      ) {
        await ignoreErrors(
          ["NotFound", "Conflict"],
          client.delete(Images, image.metadata, { ifUnchanged: image }),
        );
      }
    }
  }

  await every(clock, EVERY_MS, signal, async () => {
    for (const namespace of new Set(images.list().map(({ metadata }) => metadata.namespace))) {
      await collectIn(namespace).catch((error: unknown) =>
        log.debug({ namespace, error: messageOf(error) }, "could not collect images"),
      );
    }
  });
}

function isKept({ metadata }: Image): boolean {
  return metadata.annotations?.[Annotation.keptAt] !== undefined;
}

/** An apply that is still building one image has yet to name those that it has built, so then none is given up. */
export function unnamedAmong(images: readonly Image[], users: readonly ApiObject[]): Image[] {
  const named = new Set<string | undefined>();
  for (const user of users) {
    if (controllerOf(user)?.kind === Images.kind) continue;
    for (const text of stringsIn(user)) named.add(clusterImageOf(text));
  }
  const keptAt = ({ metadata }: Image): string => metadata.annotations?.[Annotation.keptAt] ?? "";
  const kept = images
    .filter((image) => isKept(image) && image.status.phase === "Ready")
    .toSorted((a, b) => byText(keptAt(a), keptAt(b)));
  const latest = new Set(new Map(kept.map((image) => [repositoryOf(image), image])).values());
  const building = images.filter(
    ({ status }) => status.phase === "Building" || status.phase === "Storing",
  );
  const projectOf = ({ metadata }: Image): string | undefined => metadata.labels?.[Label.project];
  const busy = new Set(building.map(projectOf));
  return images.filter(
    (image) => !named.has(image.metadata.name) && !latest.has(image) && !busy.has(projectOf(image)),
  );
}
