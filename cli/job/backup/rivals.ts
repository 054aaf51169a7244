// A server that was written off may come back, and go on backing its stale data up beside the cluster
// that was restored from it. Each snapshot has its writer as its host, so that the two stay apart.

import type { TaggedSnapshot } from "./restic.ts";

/** A rival is one that another cluster wrote after this one had begun to. Earlier ones are this one's past. */
export function splitRivals(
  oldestFirst: readonly TaggedSnapshot[],
  host: string,
): Record<"own" | "rivals", TaggedSnapshot[]> {
  const first = oldestFirst.findIndex((each) => each.host === host);
  const rivals = first === -1 ? [] : oldestFirst.slice(first).filter((each) => each.host !== host);
  return { own: oldestFirst.filter((each) => !rivals.includes(each)), rivals };
}
