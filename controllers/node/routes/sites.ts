import {
  type Backend,
  DEFAULT_PATH,
  type Ingress,
  oldestFirst,
  servesAnyHost,
  timeoutOf,
  wantsAcme,
} from "../../../api/objects/ingress.ts";
import { keyOf } from "../../../api/objects/meta.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import type { Route, Site } from "../ingress/config.ts";

/** The routes of all Ingresses, by host. `idOf` names the Backend that a route leads to. */
export function sitesOf(
  ingresses: readonly Ingress[],
  idOf: (ingress: Ingress, backend: Backend) => string,
): Site[] {
  const sites = new Map<string, Site>();
  const siteFor = (host: string): Site => {
    const site = sites.get(host) ?? { host, rules: [], fallback: undefined };
    sites.set(host, site);
    return site;
  };
  const routeTo = (ingress: Ingress, backend: Backend): Route => ({
    ingress: keyOf(ingress.metadata),
    backend: idOf(ingress, backend),
    redirect: redirectOf(ingress),
    timeoutMs: timeoutOf(ingress),
  });

  const byAge = oldestFirst(ingresses);
  for (const ingress of byAge) {
    const { rules = [], defaultBackend } = ingress.spec;
    for (const { host = "", http } of rules) {
      const site = siteFor(host);
      for (const { path = DEFAULT_PATH, pathType, backend } of http?.paths ?? []) {
        const exact = pathType === "Exact";
        const matched = exact ? path : path.replace(/\/$/, "");
        site.rules.push({ ...routeTo(ingress, backend), exact, path: matched });
      }
      if (defaultBackend && host !== "") site.fallback ??= routeTo(ingress, defaultBackend);
    }
  }
  for (const { rules } of sites.values()) {
    rules.sort((a, b) => b.path.length - a.path.length || Number(b.exact) - Number(a.exact));
  }

  // A default backend also gets the hosts that nobody names, unless those are another namespace's.
  const owner = byAge.find(servesAnyHost)?.metadata.namespace;
  const catchAll = byAge.find(
    ({ metadata, spec }) =>
      spec.defaultBackend !== undefined && metadata.namespace === (owner ?? metadata.namespace),
  );
  if (catchAll?.spec.defaultBackend !== undefined) {
    siteFor("").fallback = routeTo(catchAll, catchAll.spec.defaultBackend);
  }
  return Array.from(sites.values());
}

/** By default a site is not sent to HTTPS before that works. */
function redirectOf(ingress: Ingress): Route["redirect"] {
  const asked = ingress.metadata.annotations?.[Annotation.httpsRedirect];
  if (asked !== undefined) return asked === "true" ? "always" : "never";
  return wantsAcme(ingress) ? "withCertificate" : "never";
}
