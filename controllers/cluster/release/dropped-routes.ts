import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { isKind } from "../../../api/objects/definition.ts";
import { type Ingress, Ingresses, routesOf, tlsEntriesOf } from "../../../api/objects/ingress.ts";

type Spec = Ingress["spec"];

/**
 * `manifest`, with the routes of `stored` that none of the Release's objects has. Those are served
 * until the Release is live, so that one which fails has taken no address away.
 */
export function withDroppedRoutes(
  manifest: ValidatedManifest,
  stored: Ingress | undefined,
  all: readonly ValidatedManifest[],
): ValidatedManifest {
  const { object } = manifest;
  if (stored === undefined || !isKind(Ingresses, object)) return manifest;
  const wanted = all.flatMap((each) => (isKind(Ingresses, each.object) ? each.object : []));
  const rules = droppedRules(stored, wanted);
  if (rules.length === 0) return manifest;

  const entries = wanted.flatMap(tlsEntriesOf);
  const isDropped = (host: string): boolean =>
    rules.some((rule) => rule.host === host) && !entries.some(({ hosts }) => hosts.includes(host));
  const tls = tlsEntriesOf(stored)
    // In a Secret that stays, a dropped host could hold up the certificate for the new ones.
    .filter(
      ({ secretName, isImplied }) =>
        !isImplied && !entries.some((each) => each.secretName === secretName),
    )
    .map(({ secretName, hosts }) => ({ secretName, hosts: hosts.filter(isDropped) }))
    .filter(({ hosts }) => hosts.length > 0);
  const spec: Spec = {
    ...object.spec,
    rules: [...(object.spec.rules ?? []), ...rules],
    ...(tls.length > 0 && { tls: [...(object.spec.tls ?? []), ...tls] }),
  };
  const merged: Ingress = { ...object, spec };
  return { ...manifest, object: merged };
}

function droppedRules(stored: Ingress, wanted: readonly Ingress[]): NonNullable<Spec["rules"]> {
  // With no rules, an Ingress takes every request.
  if (wanted.some(({ spec }) => !spec.rules?.length)) return [];
  const routes = new Set(wanted.flatMap(routesOf));
  return (stored.spec.rules ?? []).flatMap((rule) => {
    const paths = (rule.http?.paths ?? []).filter((path) =>
      routesOf({ spec: { rules: [{ ...rule, http: { paths: [path] } }] } }).some(
        (route) => !routes.has(route),
      ),
    );
    return paths.length > 0 ? [{ ...rule, http: { paths } }] : [];
  });
}
