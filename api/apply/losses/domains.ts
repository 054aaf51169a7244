import type { ManifestObject } from "../../formats/manifest.ts";
import { isKind } from "../../objects/definition.ts";
import { Ingresses } from "../../objects/ingress.ts";
import { titleOf } from "../../objects/meta.ts";
import { howToAccept, Loss, refusal } from "./names.ts";

interface Site {
  host: string;
  service: string;
}

/**
 * Returns a warning for each domain that `next` drops. If a service stays and keeps none of its
 * domains, a misspelt key or name is likely, so that throws unless `isAccepted`.
 */
export function checkDomains(
  live: readonly ManifestObject[],
  next: readonly ManifestObject[],
  isAccepted: boolean,
): string[] {
  const wanted = next.flatMap(sitesOf);
  const served = live.flatMap(sitesOf);
  const dropped = served.filter(({ host }) => !wanted.some((site) => site.host === host));
  const kept = served.filter((site) => !dropped.includes(site));
  const titles = new Set(next.map(titleOf));
  const unreachable = dropped.find(
    ({ service }) =>
      titles.has(`service/${service}`) && !kept.some((site) => site.service === service),
  );
  if (unreachable !== undefined && !isAccepted) {
    throw refusal(
      `service/${unreachable.service} would lose ${unreachable.host}, and keep no domain that it has now. ${howToAccept(Loss.droppedDomain)}`,
    );
  }
  return dropped.map(({ host }) => `${host} will no longer be served.`);
}

function sitesOf(object: ManifestObject): Site[] {
  if (!isKind(Ingresses, object)) return [];
  return (object.spec.rules ?? []).flatMap(({ host, http }) =>
    host === undefined
      ? []
      : (http?.paths ?? []).map(({ backend }) => ({ host, service: backend.service.name })),
  );
}
