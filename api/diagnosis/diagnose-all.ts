import { diagnose } from "./diagnose.ts";
import { isTopLevel, SNAPSHOT_KINDS } from "./examiners.ts";
import type { Explanation } from "./explanation.ts";
import type { ClusterSnapshot } from "./snapshot.ts";

/** Everything that needs somebody's attention. */
export function diagnoseAll(snapshot: ClusterSnapshot): Explanation[] {
  return SNAPSHOT_KINDS.flatMap((kind) => snapshot.all(kind))
    .filter((object) => isTopLevel(object, snapshot))
    .map((object) => diagnose(object, snapshot))
    .filter(({ state }) => state === "Unhealthy" || state === "NeedsApproval");
}
