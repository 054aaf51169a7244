import type { ManifestObject } from "../../api/formats/manifest.ts";
import { isKind } from "../../api/objects/definition.ts";
import { Ingresses } from "../../api/objects/ingress.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { failure } from "../exit.ts";
import { warn } from "../output/terminal.ts";
import { howToAccept, Loss } from "./names.ts";

interface Site {
  host: string;
  service: string;
}

/**
 * Warns of each domain that `next` drops. A service that stays, and that no route leads to any more,
 * has more likely lost its domain to a misspelt or misplaced key, so that throws unless `isAccepted`.
 */
export function checkDomains(
  live: readonly ManifestObject[],
  next: readonly ManifestObject[],
  isAccepted: boolean,
): void {
  const wanted = next.flatMap(sitesOf);
  const dropped = live
    .flatMap(sitesOf)
    .filter(({ host }) => !wanted.some((site) => site.host === host));
  const titles = new Set(next.map(titleOf));
  const unreachable = dropped.find(
    ({ service }) =>
      titles.has(`service/${service}`) && !wanted.some((site) => site.service === service),
  );
  if (unreachable !== undefined && !isAccepted) {
    throw failure(
      `service/${unreachable.service} would lose ${unreachable.host}, and have no domain left. ${howToAccept(Loss.droppedDomain)}`,
    );
  }
  for (const host of new Set(dropped.map((site) => site.host))) {
    warn(`${host} will no longer be served.`);
  }
}

function sitesOf(object: ManifestObject): Site[] {
  if (!isKind(Ingresses, object)) return [];
  return (object.spec.rules ?? []).flatMap(({ host, http }) =>
    host === undefined
      ? []
      : (http?.paths ?? []).map(({ backend }) => ({ host, service: backend.service.name })),
  );
}
