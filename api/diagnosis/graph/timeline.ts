import { keyOf } from "../../objects/meta.ts";
import { inFileOrder } from "../../objects/order.ts";
import { hasEnded, type Run } from "../../objects/run.ts";
import { hasFinished, isCurrent, type Task } from "../../objects/task.ts";
import { edgesOf } from "../../objects/task/gate.ts";
import type { Span, Stage } from "./stages.ts";

export interface Bar {
  task: Task;
  /** None if its dependencies have not let it go, or it was kept from before a retry. */
  spans: Span[];
}

export interface Timeline {
  totalMs: number;
  bars: Bar[];
  /** Each of these was the last thing that the next one waited for. Empty until the Run has ended. */
  criticalPath: Task[];
}

/** The dependency that let a task go, and when. */
interface Release {
  by?: Task;
  at: number;
}

export function timelineOf(run: Run, tasks: readonly Task[], now: number): Timeline {
  const { startedAt = run.metadata.creationTimestamp, finishedAt } = run.status;
  const origin = Date.parse(startedAt);
  const totalMs = Math.max(
    0,
    (hasEnded(run) && finishedAt ? Date.parse(finishedAt) : now) - origin,
  );
  // Several machines' clocks wrote these times, so none may lie outside the Run. Absent is "not yet".
  const offset = (time: string | undefined): number =>
    time === undefined ? totalMs : Math.min(totalMs, Date.parse(time) - origin);
  const byKey = new Map(tasks.map((task) => [keyOf(task.metadata), task]));

  function releaseOf(task: Task): Release {
    let last: Release = { at: 0 };
    for (const { dependency, keys } of edgesOf(task)) {
      for (const key of dependency.kind === "Deployment" ? [] : keys) {
        const by = byKey.get(key);
        const at =
          by && offset(by.status[dependency.when === "Ready" ? "startedAt" : "finishedAt"]);
        if (at !== undefined && at > last.at) last = { by, at };
      }
    }
    return last;
  }

  const bars = inFileOrder(tasks).map((task) => ({
    task,
    spans: spansOf(task, releaseOf(task).at, offset),
  }));
  const path = new Set<Task>();
  let step = hasEnded(run) ? lastToEnd(bars) : undefined;
  for (; step !== undefined && !path.has(step); step = releaseOf(step).by) path.add(step);
  return { totalMs, bars, criticalPath: Array.from(path).toReversed() };
}

/** A service ends last only because it is stopped once the others have. */
function lastToEnd(bars: readonly Bar[]): Task | undefined {
  const end = ({ spans }: Bar): number => spans.at(-1)?.to ?? 0;
  return bars
    .filter(({ task, spans }) => spans.length > 0 && task.spec.restartPolicy !== "Always")
    .toSorted((a, b) => end(b) - end(a))[0]?.task;
}

function spansOf(
  task: Task,
  releasedAt: number,
  offset: (time: string | undefined) => number,
): Span[] {
  const {
    phase,
    scheduledAt,
    pullMs = 0,
    startedAt,
    finishedAt,
    attempts = 0,
    history = [],
    reason,
  } = task.status;
  if (!isCurrent(task) || phase === "Skipped") return [];
  const spans: Span[] = [];
  let from = releasedAt;
  const until = (to: number, stage: Stage): void => {
    if (to <= from) return;
    spans.push({ stage, from, to });
    from = to;
  };

  const end = offset(finishedAt);
  until(Math.min(end, offset(scheduledAt)), "waiting");
  if (scheduledAt === undefined) return spans;
  const tries: { startedAt?: string; finishedAt?: string }[] = history.filter(
    (each) => offset(each.finishedAt) >= from,
  );
  if (!hasFinished(task) && startedAt !== undefined && attempts > (history.at(-1)?.attempt ?? 0)) {
    tries.push({ startedAt });
  }

  const firstStart = offset(tries[0]?.startedAt ?? tries[0]?.finishedAt ?? finishedAt);
  const pulling = reason === "Pulling" || reason === "ImagePullFailed";
  until(Math.min(firstStart, pulling ? end : from + pullMs), "pulling");
  until(firstStart, "starting");
  for (const attempt of tries) {
    until(offset(attempt.startedAt ?? attempt.finishedAt), "waiting");
    until(offset(attempt.finishedAt), "running");
  }
  until(end, "waiting");
  return spans;
}
