import {
  type Ingress,
  isObtainable,
  tlsEntriesOf,
  wantsAcme,
} from "../../../api/objects/ingress.ts";

/** The hosts that one namespace's Ingresses want certified in the Secret called `name`, sorted. */
export function hostsWanted(ingresses: readonly Ingress[], name: string): string[] {
  const named = ingresses.flatMap(tlsEntriesOf).filter(({ isImplied }) => !isImplied);
  const covered = new Set(named.flatMap(({ hosts }) => hosts));
  const hosts = ingresses
    .filter(wantsAcme)
    .flatMap(tlsEntriesOf)
    .filter(({ secretName }) => secretName === name)
    .flatMap((entry) => entry.hosts.filter((host) => !entry.isImplied || !covered.has(host)));
  return [...new Set(hosts.filter(isObtainable))].toSorted();
}
