import pLimit from "p-limit";
import { getPath, unsafeCast } from "../../system/json.ts";
import type { Client } from "../client/client.ts";
import { builtIn } from "../objects/built-ins.ts";
import { Claims, claimsOf, ingressPortClaims } from "../objects/claims.ts";
import { CustomResourceDefinitions } from "../objects/crd.ts";
import { isKind, resourceOf } from "../objects/definition.ts";
import { Ingresses } from "../objects/ingress.ts";
import type { ApiObject } from "../objects/meta.ts";
import { hasHostAccess, Namespaces } from "../objects/namespace.ts";
import { Nodes } from "../objects/node.ts";
import { Label } from "../objects/well-known.ts";
import { ApiError, ignoreErrors } from "../wire/status.ts";
import type { ValidatedManifest } from "./check.ts";
import { merged } from "./merge.ts";
import { isPrerequisite } from "./order.ts";
import { type Annotate, type Applied, isRefusal, refusalOf, verbFor, write } from "./write.ts";

/** Asks the server what each write would do, and writes nothing. Throws with every refusal, each at its line. */
export async function dryRunAll(
  client: Client,
  manifests: readonly ValidatedManifest[],
  annotate: Annotate,
): Promise<Applied[]> {
  const outcomes = new Map<ValidatedManifest, Applied>();
  const refusals: { manifest: ValidatedManifest; error: ApiError }[] = await clashesAmong(
    client,
    manifests,
  );
  const waveOf = (manifest: ValidatedManifest): number => {
    if (isPrerequisite(manifest)) return 0;
    return /^(Cluster)?Role$/.test(manifest.kind.kind) ? 1 : 2;
  };
  for (const wave of [0, 1, 2].map((i) => manifests.filter((manifest) => waveOf(manifest) === i))) {
    const changing = Array.from(outcomes.values()).filter(({ verb }) => verb !== "unchanged");
    await pLimit(8).map(wave, async (manifest) => {
      try {
        outcomes.set(
          manifest,
          (await dryRunLocally(client, manifest, changing)) ??
            (await write(client, manifest, { annotate, dryRun: true })),
        );
      } catch (error) {
        if (!isRefusal(error)) throw error;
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
