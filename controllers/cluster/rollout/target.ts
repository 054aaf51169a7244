import { describeConfigProblem } from "../../../api/objects/reasons.ts";
import { isCurrent } from "../../../api/objects/task.ts";
import { containersOf } from "../../../api/objects/task/accessors.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import type { Revision } from "../../../api/objects/template.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { type Clock, timestamp } from "../../../system/clock.ts";
import { sha256 } from "../../../system/digest.ts";
import { canonicalJson, getOwn, omit, sameJson } from "../../../system/json.ts";
import { FrozenConfig } from "./frozen-config.ts";
import {
  resolveTargetRevision,
  type RevisionHistory,
  type RolloutStatus,
  targetOf,
} from "./revisions.ts";
import type { Blocked } from "./status.ts";
import type { Workload } from "./workload.ts";

export interface ResolvedTarget {
  history: RevisionHistory;
  observed: Pick<RolloutStatus, "observedConfig" | "observedRelease">;
  blocked?: Blocked;
}

/** Works out which revision should run, and makes the copies of its config. */
export async function resolveTarget(
  workload: Workload,
  extras: unknown,
  config: FrozenConfig,
  clock: Clock,
): Promise<ResolvedTarget> {
  const {
    spec: { template },
    metadata: { annotations },
    status,
  } = workload;
  const { revision, revisions, override, observedUndo, observedConfig, observedRelease } = status;
  const unchanged = revisions && { revision, revisions, override, observedUndo };
  if (unchanged && annotations?.[Annotation.paused] !== undefined) {
    return { history: unchanged, observed: { observedConfig, observedRelease } };
  }

  const release = annotations?.[Annotation.release];
  let survey = await config.survey(workload, false);
  if (
    !isCurrent(workload) ||
    release !== observedRelease ||
    !sameJson(survey.versions, observedConfig)
  ) {
    survey = await config.survey(workload, true);
  }
  const observed = { observedConfig: survey.versions, observedRelease: release };
  if (unchanged && survey.missing !== undefined) {
    const blocked = {
      message: describeConfigProblem(survey.missing),
      details: { config: survey.missing },
    };
    return { history: unchanged, observed, blocked };
  }

  const hashWith = (each: object): string =>
    sha256(canonicalJson([each, extras, survey.copies, annotations?.[Annotation.restart]])).slice(
      0,
      8,
    );
  const running = unchanged && targetOf(unchanged);
  const unpinned = { ...template, spec: omit(template.spec, "pinnedImages") };
  const isOnlyPinned = running?.hash === hashWith(unpinned) && runsPinsOf(running, template.spec);
  const hash = isOnlyPinned ? running.hash : hashWith(template);
  const frozenConfig = Object.keys(survey.copies).length > 0 ? survey.copies : undefined;
  const asked = { hash, template, frozenConfig, createdAt: timestamp(clock) };
  const history = resolveTargetRevision(status, asked, annotations?.[Annotation.undo]);
  if (history.revision === hash) await survey.freeze();
  return { history, observed };
}

/** To pin what runs already, as a project's first Release does, is no reason to restart it. */
function runsPinsOf({ images }: Revision, spec: TaskSpec): boolean {
  // The first release did not record them.
  if (images === undefined) {
    return containersOf(spec).every(({ imagePullPolicy }) => imagePullPolicy !== "Always");
  }
  return Object.entries(spec.pinnedImages ?? {}).every(
    ([image, { id }]) => getOwn(images, image)?.id === id,
  );
}
