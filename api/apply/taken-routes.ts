import type { Client } from "../client/client.ts";
import { diagnosticsFor, InvalidInput } from "../formats/diagnostic.ts";
import { isKind } from "../objects/definition.ts";
import { Ingresses, routesOf } from "../objects/ingress.ts";
import { titleOf } from "../objects/meta.ts";
import type { Release } from "../objects/release.ts";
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
