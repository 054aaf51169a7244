import {
  describeFullQueue,
  type Pipeline,
  runName,
  runsOnRef,
  startsOnApply,
  withRequest,
} from "../../../api/objects/pipeline.ts";
import { latestDue, nextDue } from "../../../api/objects/pipeline/schedule.ts";
import { hasEnded, type Run } from "../../../api/objects/run.ts";
import { isCurrent } from "../../../api/objects/task.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { millis } from "../../../api/schema/units.ts";
import { sha256 } from "../../../system/digest.ts";
import { canonicalJson } from "../../../system/json.ts";
import type { Polled } from "./poll.ts";

export interface Triggered {
  status: Pipeline["status"];
  /** Triggers that made no Run, and why. */
  passedOver: string[];
}

/**
 * A Pipeline's next status, given its Runs and the time. A trigger and the request that it makes go
 * into one write, so each makes exactly one Run whatever crashes when.
 */
export function trigger(
  original: Pipeline,
  runs: readonly Run[],
  now: number,
  polled?: Polled,
): Triggered {
  const { spec, metadata } = original;
  const made = new Set(runs.map((run) => run.metadata.name));
  const requests = original.status.requests?.filter(
    ({ number }) => !made.has(runName(original, number)),
  );
  let pipeline: Pipeline = { ...original, status: { ...original.status, requests } };
  const passedOver: string[] = [];
  const request = (by: string, source?: Run["spec"]["source"]): boolean => {
    const next = withRequest(pipeline, runs, { trigger: by, source });
    if (next === "skip") {
      passedOver.push("a Run was skipped, because another is going and concurrencyPolicy is Skip");
    } else if (next === "full") {
      passedOver.push(`a Run was skipped, because ${describeFullQueue(pipeline)}`);
    } else pipeline = next;
    return typeof next !== "string";
  };

  if (
    !isCurrent(original) &&
    startsOnApply(spec) &&
    metadata.annotations?.[Annotation.clientStarts] !== sha256(canonicalJson(spec))
  ) {
    request("Apply");
  }

  const { due, ...schedule } = advanceSchedule(original, now);
  if (due !== undefined) {
    if (spec.catchUp === undefined || now - due <= Math.max(millis(spec.catchUp), ON_TIME_MS)) {
      request("Schedule");
    } else passedOver.push(`a due time was missed by more than the catchUp of ${spec.catchUp}`);
  }

  let { polledCommit } = original.status;
  if (polled !== undefined && polled.commit !== polledCommit) {
    const { commit, ref } = polled;
    const news = newsIn(polled, runsOnRef(pipeline, runs, ref).at(-1));
    // One that has to wait is found again by the next poll, so it is not reported as passed over.
    const mayStart =
      typeof withRequest(pipeline, runs, { trigger: "Poll", source: { commit, ref } }) !== "string";
    if (news === "known" || (news === "new" && mayStart && request("Poll", { commit, ref }))) {
      polledCommit = commit;
    }
  }

  const last = runs.toSorted((a, b) => a.spec.number - b.spec.number).at(-1);
  const waiting = pipeline.status.requests?.length ? pipeline.status.requests : undefined;
  const status = {
    observedGeneration: metadata.generation,
    runs: pipeline.status.runs,
    requests: waiting,
    message: waiting && original.status.message,
    lastRun: last?.metadata.name,
    lastPhase: last?.status.phase,
    polledCommit,
    deliveries: original.status.deliveries,
    ...schedule,
  };
  return { status, passedOver };
}

/** A Run that began after the poll, or has yet to check out, may have a later commit than the poll saw. */
function newsIn(
  polled: Polled,
  latest: ReturnType<typeof runsOnRef>[number] | undefined,
): "new" | "known" | "unsure" {
  if (latest === undefined) return "new";
  const { commit, run } = latest;
  if (commit === polled.commit) return "known";
  const isSettled = run !== undefined && (commit !== undefined || hasEnded(run));
  return isSettled && run.metadata.creationTimestamp < polled.since ? "new" : "unsure";
}

/** The latest time that has come due, if one has, and what the status is to say of the schedule. */
function advanceSchedule(
  pipeline: Pipeline,
  now: number,
): { due?: number; scheduledUpTo: string | undefined; nextRunAt: string | undefined } {
  const {
    spec,
    status: { scheduledUpTo, nextRunAt },
  } = pipeline;
  if (spec.schedule === undefined || spec.suspend === true) {
    return { scheduledUpTo: undefined, nextRunAt: undefined };
  }
  // Time during which there was no schedule, or another, is not made up for.
  const wasDue = nextRunAt !== undefined && Date.parse(nextRunAt) <= now;
  const startsAfresh = scheduledUpTo === undefined || (!isCurrent(pipeline) && !wasDue);
  const from = startsAfresh ? now : Date.parse(scheduledUpTo);
  const due = latestDue(spec, from, now);
  const next = nextDue(spec, due ?? from);
  return {
    due,
    scheduledUpTo: new Date(due ?? from).toISOString(),
    nextRunAt: next === undefined ? undefined : new Date(next).toISOString(),
  };
}

/** A timer is always a little late, and that is not a missed time. */
const ON_TIME_MS = 10_000;
