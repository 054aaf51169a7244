import { isKind } from "../objects/definition.ts";
import { type ApiObject, isDeleting, managerOf } from "../objects/meta.ts";
import { Pipelines } from "../objects/pipeline.ts";
import { hasEnded, Runs } from "../objects/run.ts";
import { Tasks } from "../objects/task.ts";
import { diagnose, examine } from "./diagnose.ts";
import type { Explanation } from "./explanation.ts";
import { type Scene, SCENE_KINDS } from "./scene.ts";

/** Whether its trouble, if it has any, is neither history nor told under another's name. */
function speaksForItself(object: ApiObject, scene: Scene): boolean {
  if (isDeleting(object)) return true;
  if (isKind(Pipelines, object)) return object.status.message !== undefined;
  if (isKind(Runs, object)) {
    const latest = scene.find(Pipelines, object.spec.pipeline)?.status.lastRun;
    return !hasEnded(object) || latest === undefined || latest === object.metadata.name;
  }
  if (!isKind(Tasks, object)) return true;
  if (SCENE_KINDS.some(({ kind }) => kind === managerOf(object)?.kind)) return false;
  return !examine(object, scene).leads?.some(({ to }) => to.kind === Tasks.kind);
}

/** Everything that needs somebody's attention. */
export function survey(scene: Scene): Explanation[] {
  return SCENE_KINDS.flatMap((kind) => scene.all(kind))
    .filter((object) => speaksForItself(object, scene))
    .map((object) => diagnose(object, scene))
    .filter(({ state }) => state === "Unhealthy" || state === "NeedsApproval");
}
