// Brings a cluster in line with a set of manifests: checks them, merges each with what is stored,
// writes them in order, and removes what they supersede.

import { textAt } from "../../system/json.ts";
import type { Client } from "../client/client.ts";
import type { ManifestObject } from "../formats/manifest.ts";
import { isKind } from "../objects/definition.ts";
import { Images } from "../objects/image.ts";
import { type ApiObject, isDeleting } from "../objects/meta.ts";
import { Namespaces } from "../objects/namespace.ts";
import { Secrets } from "../objects/secret.ts";
import { Tasks } from "../objects/task.ts";
import { Annotation, Label } from "../objects/well-known.ts";
import { ignoreErrors } from "../wire/status.ts";
import type { ValidatedManifest } from "./check.ts";
import { dryRunAll } from "./dry-run.ts";
import { awaitConfigSeen, dependencyKeysOf, inWritingOrder, workloadKey } from "./order.ts";
import {
  assertKeepsData,
  assertNoneRenamed,
  deleteWithTasks,
  findSuperseded,
  type Stored,
} from "./superseded.ts";
import { removeOutdatedPolicies } from "./policies.ts";
import { type Annotate, type Applied, isRefusal, refusalOf, write } from "./write.ts";

/** Hears of the stages of an apply, and says what may be lost. */
export interface ApplyOptions {
  applied?(applied: Applied): void;
  /** Hears of each object that is deleted to make way. */
  removed?(found: Stored): void;
  /** These go before anything is written, along with any workload that a change of kind leaves behind. */
  removeFirst?: readonly Stored[];
  accepts?(loss: string): boolean;
  dryRun?: boolean;
  /** In place of the usual annotations, which resume a rollout and retry what has failed. */
  annotate?: Annotate;
  /** Called for the Images in the files. Nothing that runs is touched until `awaitBuilt` has resolved. */
  builder?: {
    upload(images: readonly ManifestObject[]): Promise<void>;
    awaitBuilt(images: readonly ApiObject[]): Promise<void>;
  };
}

/** Writes them in order, once the server has said that it would take them all. */
export async function applyAll(
  client: Client,
  given: readonly ValidatedManifest[],
  options: ApplyOptions,
): Promise<Applied[]> {
  const { dryRun, builder, annotate = usualAnnotations(given) } = options;
  const manifests = inWritingOrder(given);
  const removals = await removalsFor(client, manifests, options);
  const dryRuns =
    dryRun || manifests.length + removals.length > 1
      ? await dryRunAll(client, manifests, annotate)
      : [];
  for (const { kind, object } of removals) {
    await ignoreErrors(["NotFound"], client.delete(kind, object.metadata, { dryRun: true }));
  }
  if (dryRun === true) {
    for (const found of removals) options.removed?.(found);
    for (const each of dryRuns) options.applied?.(each);
    return dryRuns;
  }

  const done: Applied[] = [];
  const writeAll = async (some: readonly ValidatedManifest[]): Promise<void> => {
    for (const manifest of some) {
      await awaitConfigSeen(client, manifest, done);
      const applied = await write(client, manifest, { annotate }).catch((error: unknown) => {
        throw isRefusal(error) ? refusalOf([{ manifest, error }]) : error;
      });
      done.push(applied);
      options.applied?.(applied);
    }
  };
  const images = manifests.filter(({ kind }) => kind === Images);
  const early = manifests.filter((manifest) =>
    images.some((image) => isNeededToBuild(manifest, image)),
  );
  if (images.length > 0) {
    await writeAll(early);
    await builder?.upload(images.map(({ object }) => object));
    await writeAll(images);
    await builder?.awaitBuilt(done.slice(early.length).map(({ after }) => after));
  }
  for (const found of removals) {
    await deleteWithTasks(client, found);
    options.removed?.(found);
  }
  await writeAll(
    manifests.filter((manifest) => manifest.kind !== Images && !early.includes(manifest)),
  );
  await removeOutdatedPolicies(client, manifests);
  return done;
}

async function removalsFor(
  client: Client,
  manifests: readonly ValidatedManifest[],
  { removeFirst = [], accepts }: ApplyOptions,
): Promise<Stored[]> {
  const superseded = (await findSuperseded(client, manifests)).filter(
    ({ object }) => !isDeleting(object),
  );
  if (accepts?.("anonymous-volume") !== true) assertKeepsData(superseded);
  const removals = Array.from(
    new Map(
      [...removeFirst, ...superseded].map((found) => [found.object.metadata.uid, found]),
    ).values(),
  );
  if (accepts?.("second-writer") !== true) await assertNoneRenamed(client, manifests, removals);
  return removals;
}

function isNeededToBuild(
  { kind, object: { metadata } }: ValidatedManifest,
  { object: image }: ValidatedManifest,
): boolean {
  if (kind === Namespaces) return metadata.name === image.metadata.namespace;
  return (
    kind === Secrets &&
    metadata.namespace === image.metadata.namespace &&
    isKind(Images, image) &&
    (image.spec.secrets ?? []).some(({ secretName }) => secretName === metadata.name)
  );
}

/** Applying a failed build or one-shot again runs it again, and resumes a rollout that a Release has left. */
function usualAnnotations(manifests: readonly ValidatedManifest[]): Annotate {
  const awaited = new Set(manifests.flatMap(({ object }) => dependencyKeysOf(object)));
  const runsAgain = (object: ApiObject): boolean =>
    isKind(Tasks, object) &&
    (object.metadata.labels?.[Label.service] !== undefined || awaited.has(workloadKey(object)));
  return (before) => {
    const hasFailed = before !== undefined && textAt(before, "status", "phase") === "Failed";
    const isRetried = hasFailed && (isKind(Images, { ...before }) || runsAgain(before));
    return {
      [Annotation.paused]: null,
      [Annotation.release]: null,
      ...(isRetried && { [Annotation.restart]: `retry ${before.metadata.generation}` }),
    };
  };
}
