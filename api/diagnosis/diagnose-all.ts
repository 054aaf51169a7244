import { isKind } from "../objects/definition.ts";
import { type ApiObject, isDeleting, controllerOf } from "../objects/meta.ts";
import { Pipelines } from "../objects/pipeline.ts";
import { hasEnded, Runs } from "../objects/run.ts";
import { Tasks } from "../objects/task.ts";
import { diagnose, examine } from "./diagnose.ts";
import type { Explanation } from "./explanation.ts";
import { type Snapshot, SCENE_KINDS } from "./snapshot.ts";

/** Whether its trouble, if it has any, is neither history nor told under another's name. */
function isTopLevel(object: ApiObject, snapshot: Snapshot): boolean {
  if (isDeleting(object)) return true;
  if (isKind(Pipelines, object)) return object.status.message !== undefined;
  if (isKind(Runs, object)) {
    const latest = snapshot.find(Pipelines, object.spec.pipeline)?.status.lastRun;
    return !hasEnded(object) || latest === undefined || latest === object.metadata.name;
  }
  if (!isKind(Tasks, object)) return true;
  if (SCENE_KINDS.some(({ kind }) => kind === controllerOf(object)?.kind)) return false;
  return !examine(object, snapshot).related?.some(({ to }) => to.kind === Tasks.kind);
}

/** Everything that needs somebody's attention. */
export function diagnoseAll(snapshot: Snapshot): Explanation[] {
  return SCENE_KINDS.flatMap((kind) => snapshot.all(kind))
    .filter((object) => isTopLevel(object, snapshot))
    .map((object) => diagnose(object, snapshot))
    .filter(({ state }) => state === "Unhealthy" || state === "NeedsApproval");
}
