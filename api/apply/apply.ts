// Brings a cluster in line with a set of manifests: checks them, merges each with what is stored,
// writes them in order, and removes what they supersede.

import pLimit from "p-limit";
import { getPath, sameJson, unsafeCast } from "../../system/json.ts";
import type { Client } from "../client/client.ts";
import { diagnosticsFor, InvalidInput } from "../formats/diagnostic.ts";
import { builtIn } from "../objects/built-ins.ts";
import { Claims, claimsOf, ingressPortClaims } from "../objects/claims.ts";
import { CustomResourceDefinitions } from "../objects/crd.ts";
import { isKind, resourceOf } from "../objects/definition.ts";
import { Ingresses } from "../objects/ingress.ts";
import { type ApiObject, isDeleting, titleOf } from "../objects/meta.ts";
import { hasHostAccess, Namespaces } from "../objects/namespace.ts";
import { Nodes } from "../objects/node.ts";
import { Label } from "../objects/well-known.ts";
import type { FieldError } from "../schema/field-error.ts";
import { ApiError, isApiError, ignoreErrors } from "../wire/status.ts";
import type { ValidatedManifest } from "./check.ts";
import { merged } from "./merge.ts";
import { checkSameProject } from "./project.ts";
import {
  assertKeepsData,
  assertNoneRenamed,
  deleteWithTasks,
  findSuperseded,
  type Stored,
} from "./superseded.ts";

export interface Applied {
  manifest: ValidatedManifest;
  before: ApiObject | undefined;
  after: ApiObject;
  verb: "created" | "configured" | "unchanged";
}

const MAX_CONFLICTS = 20;

function verbFor(before: ApiObject | undefined, after: ApiObject): Applied["verb"] {
  if (before === undefined) return "created";
  return sameJson(before, after) ? "unchanged" : "configured";
}

async function write(
  client: Client,
  manifest: ValidatedManifest,
  dryRun: boolean,
): Promise<Applied> {
  for (let conflicts = 0; ; conflicts++) {
    const before = await ignoreErrors(
      ["StorageReadError"],
      client.find(manifest.kind, manifest.object.metadata),
    );
    checkSameProject(manifest, before);
    if (before !== undefined && isDeleting(before)) {
      throw new ApiError(
        "Conflict",
        `${titleOf(before)} is being deleted; apply it again once it has gone`,
      );
    }
    try {
      const object = merged(manifest.object, before);
      const after = await (before === undefined
        ? client.create(manifest.kind, object, { dryRun })
        : client.update(manifest.kind, object, { dryRun }));
      return {
        manifest,
        before,
        after,
        verb: verbFor(before, after),
      };
    } catch (error) {
      if (!isApiError(error, "Conflict", "AlreadyExists") || conflicts === MAX_CONFLICTS) {
        throw error;
      }
    }
  }
}

/** Asks the server what each write would do, and writes nothing. Throws with every refusal, each at its line. */
async function dryRunAll(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<Applied[]> {
  const outcomes = new Map<ValidatedManifest, Applied>();
  const refusals: { manifest: ValidatedManifest; error: ApiError }[] = await clashesAmong(
    client,
    manifests,
  );
  const isPrerequisite = (manifest: ValidatedManifest): boolean =>
    manifest.kind === Namespaces ||
    manifest.kind === CustomResourceDefinitions ||
    /^(Cluster)?Role$/.test(manifest.kind.kind);
  for (const wave of [
    manifests.filter(isPrerequisite),
    manifests.filter((manifest) => !isPrerequisite(manifest)),
  ]) {
    const changing = Array.from(outcomes.values()).filter(({ verb }) => verb !== "unchanged");
    await pLimit(8).map(wave, async (manifest) => {
      try {
        outcomes.set(
          manifest,
          (await dryRunLocally(client, manifest, changing)) ??
            (await write(client, manifest, true)),
        );
      } catch (error) {
        if (!(error instanceof ApiError) || error.code === 401 || error.code >= 500) throw error;
        refusals.push({ manifest, error });
      }
    });
    if (refusals.length > 0) throw refusalOf(refusals);
  }
  return manifests.flatMap((manifest) => outcomes.get(manifest) ?? []);
}

/** The server cannot judge an object that rests on something which the same apply has yet to write. */
async function dryRunLocally(
  client: Client,
  manifest: ValidatedManifest,
  changing: readonly Applied[],
): Promise<Applied | undefined> {
  const { kind, object } = manifest;
  const prerequisite = (kindName: unknown, name: unknown): Applied | undefined =>
    changing.find(({ after }) => after.kind === kindName && after.metadata.name === name);
  const namespace = prerequisite(Namespaces.kind, object.metadata.namespace);
  const definition = builtIn(kind.apiVersion, kind.kind);
  const needs =
    namespace === undefined ? [] : (definition?.hostAccess?.(unsafeCast<ApiObject>(object)) ?? []);
  if (needs.length > 0 && !hasHostAccess(namespace?.after)) {
    throw new ApiError("Forbidden", "", {
      problems: needs.map(({ path, message }) => ({
        path,
        message: `${message}, which needs the label ${Label.hostAccess}=true on its namespace`,
      })),
    });
  }
  const role = prerequisite(
    getPath(object, ["roleRef", "kind"]),
    getPath(object, ["roleRef", "name"]),
  );
  if (
    namespace?.verb !== "created" &&
    needs.length === 0 &&
    role?.verb !== "created" &&
    prerequisite(CustomResourceDefinitions.kind, resourceOf(kind)) === undefined
  ) {
    return undefined;
  }
  const before = await client.find(kind, object.metadata);
  const after = merged(object, before);
  return {
    manifest,
    before,
    after,
    verb: verbFor(before, after),
  };
}

/** Each is fine alone, so the server would notice only half way through. */
async function clashesAmong(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<{ manifest: ValidatedManifest; error: ApiError }[]> {
  const claims = new Claims();
  const ingresses = manifests.flatMap(({ object }) => (isKind(Ingresses, object) ? [object] : []));
  const nodes =
    ingresses.length === 0 ? undefined : await ignoreErrors(["Forbidden"], client.list(Nodes));
  claims.add(ingressPortClaims(ingresses, nodes?.items ?? []));
  return manifests.flatMap((manifest) => {
    const wanted = claimsOf(unsafeCast<ApiObject>(manifest.object));
    const problems = claims.clashesWith(wanted);
    claims.add(wanted);
    return problems.length === 0
      ? []
      : [{ manifest, error: new ApiError("Invalid", "", { problems }) }];
  });
}

function refusalOf(refusals: readonly { manifest: ValidatedManifest; error: ApiError }[]): Error {
  const problemsOf = (error: ApiError): readonly FieldError[] =>
    error.problems.length > 0 ? error.problems : [{ path: [], message: error.message }];
  const invalidInput = new InvalidInput(
    refusals.flatMap(({ manifest, error }) => diagnosticsFor(manifest, problemsOf(error))),
  );
  const invalid = refusals.every(({ error }) =>
    isApiError(error, "Invalid", "BadRequest", "RequestEntityTooLarge"),
  );
  return invalid ? invalidInput : new Error(invalidInput.message);
}

export interface ApplyOptions {
  applied(applied: Applied): void;
  /** Hears of each object that is deleted to make way. */
  removed(found: Stored): void;
  /** These go before anything is written, along with any workload that a change of kind leaves behind. */
  removeFirst?: readonly Stored[];
  acceptLoss?: boolean;
  dryRun?: boolean;
}

/** Writes them in order, once the server has said that it would take them all. */
export async function applyAll(
  client: Client,
  manifests: readonly ValidatedManifest[],
  { applied: told, removed, removeFirst = [], acceptLoss, dryRun }: ApplyOptions,
): Promise<Applied[]> {
  const superseded = (await findSuperseded(client, manifests)).filter(
    ({ object }) => !isDeleting(object),
  );
  if (acceptLoss !== true) assertKeepsData(superseded);
  const removals = Array.from(
    new Map(
      [...removeFirst, ...superseded].map((found) => [found.object.metadata.uid, found]),
    ).values(),
  );
  if (acceptLoss !== true) await assertNoneRenamed(client, manifests, removals);
  const dryRuns =
    dryRun || manifests.length + removals.length > 1 ? await dryRunAll(client, manifests) : [];
  for (const { kind, object } of removals) {
    await ignoreErrors(["NotFound"], client.delete(kind, object.metadata, { dryRun: true }));
  }

  for (const found of removals) {
    if (dryRun !== true) await deleteWithTasks(client, found);
    removed(found);
  }
  if (dryRun === true) {
    for (const each of dryRuns) told(each);
    return dryRuns;
  }
  const done: Applied[] = [];
  for (const manifest of manifests) {
    try {
      const applied = await write(client, manifest, false);
      done.push(applied);
      told(applied);
    } catch (error) {
      throw error instanceof ApiError && error.code !== 401 && error.code < 500
        ? refusalOf([{ manifest, error }])
        : error;
    }
  }
  return done;
}
