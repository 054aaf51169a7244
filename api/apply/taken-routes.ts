import type { Client } from "../client/client.ts";
import { diagnosticsFor, InvalidInput } from "../formats/diagnostic.ts";
import { isKind } from "../objects/definition.ts";
import { backendsOf, type Ingress, Ingresses, routesOf } from "../objects/ingress.ts";
import { titleOf } from "../objects/meta.ts";
import type { Release } from "../objects/release.ts";
import { Services } from "../objects/service.ts";
import { Label } from "../objects/well-known.ts";
import type { ValidatedManifest } from "./check.ts";

/** Of two Ingresses with one route the older wins, so a Release would go live and serve nothing. Throws InvalidInput. */
export async function assertRoutesFree(
  client: Client,
  project: string,
  manifests: readonly ValidatedManifest[],
  live: Release | undefined,
): Promise<void> {
  const ingresses = manifests.filter(({ kind }) => kind === Ingresses);
  if (ingresses.length === 0) return;
  const own = new Set(
    [...ingresses.map(({ object }) => object), ...(live?.spec.objects ?? [])].map(titleOf),
  );
  const { items } = await client.list(Ingresses, {
    namespace: ingresses[0]?.object.metadata.namespace,
  });
  const holders = new Map(
    items
      .filter(
        (other) => !own.has(titleOf(other)) && other.metadata.labels?.[Label.project] !== project,
      )
      .flatMap((other) => routesOf(other).map((route) => [route, titleOf(other)] as const)),
  );
  for (const manifest of ingresses) {
    const { object } = manifest;
    const route = (isKind(Ingresses, object) ? routesOf(object) : []).find((each) =>
      holders.has(each),
    );
    if (route === undefined) continue;
    const message = `${route} is already served by ${holders.get(route)}; choose another domain, or delete that`;
    throw new InvalidInput(diagnosticsFor(manifest, [{ path: [], message }]));
  }
}

/**
 * A Service that has left the files goes only once the Release is live, and nothing would notice the
 * routes that still name it. Throws InvalidInput for the project's own, and returns warnings of others.
 */
export async function checkRoutesToDropped(
  client: Client,
  manifests: readonly ValidatedManifest[],
  live: Release | undefined,
): Promise<string[]> {
  const kept = new Set(manifests.map(({ object }) => titleOf(object)));
  const removed = (live?.spec.objects ?? []).filter((object) => !kept.has(titleOf(object)));
  const services = removed
    .filter(({ kind }) => kind === Services.kind)
    .map(({ metadata }) => metadata.name);
  if (services.length === 0) return [];
  const problemsOf = (ingress: Ingress): string[] =>
    Array.from(new Set(backendsOf(ingress).map(({ service }) => service.name)))
      .filter((name) => services.includes(name))
      .map(
        (name) => `routes to service ${name}, which is no longer in the files and would be deleted`,
      );

  const refusals = manifests.flatMap((manifest) => {
    const problems = isKind(Ingresses, manifest.object) ? problemsOf(manifest.object) : [];
    return diagnosticsFor(
      manifest,
      problems.map((problem) => ({ path: [], message: `it ${problem}` })),
    );
  });
  if (refusals.length > 0) throw new InvalidInput(refusals);

  const own = new Set([...kept, ...removed.map(titleOf)]);
  const { items } = await client.list(Ingresses, { namespace: live?.metadata.namespace });
  return items
    .filter((ingress) => !own.has(titleOf(ingress)))
    .flatMap((ingress) => problemsOf(ingress).map((problem) => `${titleOf(ingress)} ${problem}`));
}
