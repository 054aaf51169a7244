import {
  type Ingress,
  isObtainable,
  oldestFirst,
  tlsEntriesOf,
  wantsAcme,
} from "../../../api/objects/ingress.ts";

/** The hosts that one namespace's Ingresses want certified in the Secret called `name`, sorted. */
export function hostsWanted(ingresses: readonly Ingress[], name: string): string[] {
  const hosts: string[] = [];
  const covered = new Set<string>();
  for (const ingress of oldestFirst(ingresses)) {
    for (const entry of tlsEntriesOf(ingress)) {
      if (wantsAcme(ingress) && entry.secretName === name) {
        hosts.push(...entry.hosts.filter((host) => !entry.isImplied || !covered.has(host)));
      }
      if (!entry.isImplied) for (const host of entry.hosts) covered.add(host);
    }
  }
  return [...new Set(hosts.filter(isObtainable))].toSorted();
}
