import pLimit from "p-limit";
import { applyAll } from "../../../api/apply/apply.ts";
import { identityOf, type ValidatedManifest } from "../../../api/apply/check.ts";
import { isRemovable } from "../../../api/apply/prune.ts";
import { asWrittenBy, checkObjects, readObjects } from "../../../api/apply/release.ts";
import type { Stored } from "../../../api/apply/superseded.ts";
import { type Annotate, ApplyRefused } from "../../../api/apply/write.ts";
import { amending, Client } from "../../../api/client/client.ts";
import { lastOfEach } from "../../../api/formats/compose/layers.ts";
import { InvalidInput } from "../../../api/formats/diagnostic.ts";
import { controllerOf, isDeleting, keyOf, titleOf } from "../../../api/objects/meta.ts";
import type { Release } from "../../../api/objects/release.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { AS_MAKER_HEADER } from "../../../api/wire/messages.ts";
import { ignoreErrors, isApiError } from "../../../api/wire/status.ts";
import type { Clock } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import type { Context } from "../../loop/context.ts";

/** The Releases around one. */
export interface Neighbours {
  /** All of its project's, oldest first. */
  project: readonly Release[];
  /** The live ones of the namespace's other projects. */
  others: readonly Release[];
}

/** What carrying out one Release needs. It holds nothing that could not be found out again. */
export class ReleaseWork {
  readonly uid: string;
  readonly client: Client;
  readonly clock: Clock;
  /** Every write to the project's objects goes through this, so a Release never does more than its maker could. */
  readonly asMaker: Client;
  /** The value of the annotation that marks what this Release has written. */
  readonly token: string;
  readonly #manifests = new Map<string, ValidatedManifest[]>();
  readonly #since = new Map<string, { state: string; at: number }>();

  constructor({ client, clock }: Context, { metadata }: Release) {
    this.uid = metadata.uid;
    this.client = client;
    this.clock = clock;
    this.token = `${metadata.name} ${metadata.uid}`;
    this.asMaker = new Client(
      amending(client.transport, (request) => ({
        ...request,
        headers: { ...request.headers, [AS_MAKER_HEADER]: keyOf(metadata) },
      })),
    );
  }

  /** As its files gave them, without any whose data has been deleted since. Throws InvalidInput. */
  async manifestsOf(release: Release): Promise<ValidatedManifest[]> {
    const { uid, namespace } = release.metadata;
    const known =
      this.#manifests.get(uid) ??
      (await checkObjects(
        this.client,
        (await readObjects(this.client, release)).objects,
        namespace,
      ));
    this.#manifests.set(uid, known);
    return known;
  }

  /** Those of another Release, as it wrote them. A kind that has gone since takes only its own objects with it. */
  async writtenBy(other: Release | undefined): Promise<ValidatedManifest[]> {
    if (other === undefined) return [];
    const manifests = await this.manifestsOf(other).catch(async (error: unknown) => {
      if (!(error instanceof InvalidInput)) throw error;
      const { objects } = await readObjects(this.client, other);
      const checked = await Promise.allSettled(
        objects.map((object) => checkObjects(this.client, [object], other.metadata.namespace)),
      );
      return checked.flatMap((each) => (each.status === "fulfilled" ? each.value : []));
    });
    return asWrittenBy(other, manifests);
  }

  /** For how long `what` has been in this state, as far as this leader has seen. */
  readonly lasted = (what: string, state: string): number => {
    const now = this.clock.now();
    const known = this.#since.get(what);
    const since = known?.state === state ? known : { state, at: now };
    this.#since.set(what, since);
    return now - since.at;
  };

  async write(
    manifest: ValidatedManifest,
    annotations: ReturnType<Annotate> = {},
    removeFirst: readonly Stored[] = [],
  ): Promise<void> {
    // Losses were accepted when the Release was made.
    await applyAll(this.asMaker, [manifest], {
      annotate: () => annotations,
      removeFirst,
      accepts: () => true,
    });
  }

  async annotate(
    { kind, object }: ValidatedManifest,
    annotations: ReturnType<Annotate>,
  ): Promise<void> {
    await ignoreErrors(
      ["NotFound"],
      this.asMaker.patch(kind, object.metadata, { metadata: { annotations } }),
    );
  }

  /** Those of `manifests` that exist, and that this project may remove. */
  async stored(manifests: readonly ValidatedManifest[], project: string): Promise<Stored[]> {
    const found = await pLimit(8).map(manifests, async ({ kind, object: { metadata } }) => {
      const object = await this.client.find(kind, metadata);
      const isOurs =
        object &&
        (object.metadata.labels?.[Label.project] ?? project) === project &&
        controllerOf(object) === undefined;
      return isOurs && !isDeleting(object) ? [{ kind, object }] : [];
    });
    return found.flat();
  }
}

export function previousOf({ status }: Release, { project }: Neighbours): Release | undefined {
  return project.find(({ spec }) => spec.number === status.previous);
}

/** What the live Release has, or a later one left behind, and this one lacks. */
export async function leftBehind(
  work: ReleaseWork,
  release: Release,
  live: Release | undefined,
  neighbours: Neighbours,
): Promise<Stored[]> {
  const wanted = new Set(
    [release, ...neighbours.others].flatMap(({ spec }) => spec.objects.map(titleOf)),
  );
  const candidates = await work.writtenBy(live);
  for (const other of neighbours.project) {
    const { added = [] } = other.status;
    if (
      other.metadata.uid === release.metadata.uid ||
      other.spec.number <= (live?.spec.number ?? -1) ||
      added.length === 0
    ) {
      continue;
    }
    candidates.push(
      ...(await work.writtenBy(other)).filter(({ object }) => added.includes(titleOf(object))),
    );
  }
  const dropped = candidates.filter(
    (manifest) => isRemovable(manifest) && !wanted.has(titleOf(manifest.object)),
  );
  return work.stored(lastOfEach(dropped, identityOf), release.spec.project);
}

/** The message of an error that trying again will not mend. */
export function refusalIn(error: unknown): string | undefined {
  const isLasting =
    error instanceof InvalidInput ||
    (error instanceof ApplyRefused && !error.mayPass) ||
    isApiError(error, "Forbidden", "Invalid");
  return isLasting ? messageOf(error).replaceAll(/\n +/g, "; ").slice(0, 2000) : undefined;
}
