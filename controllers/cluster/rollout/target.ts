import { describeConfigProblem } from "../../../api/objects/reasons.ts";
import { isCurrent } from "../../../api/objects/task.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { type Clock, timestamp } from "../../../system/clock.ts";
import { sha256 } from "../../../system/digest.ts";
import { canonicalJson, sameJson } from "../../../system/json.ts";
import { FrozenConfig } from "./frozen-config.ts";
import { resolveTargetRevision, type RevisionHistory, type RolloutStatus } from "./revisions.ts";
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

  const parts = [template, extras, survey.copies, annotations?.[Annotation.restart]];
  const hash = sha256(canonicalJson(parts)).slice(0, 8);
  const frozenConfig = Object.keys(survey.copies).length > 0 ? survey.copies : undefined;
  const asked = { hash, template, frozenConfig, createdAt: timestamp(clock) };
  const history = resolveTargetRevision(status, asked, annotations?.[Annotation.undo]);
  if (history.revision === hash) await survey.freeze();
  return { history, observed };
}
