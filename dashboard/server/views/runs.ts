import { type Pipeline, Pipelines } from "../../../api/objects/pipeline.ts";
import { hasEnded, type Run, Runs } from "../../../api/objects/run.ts";
import { displayNameOf, hasFinished, isCurrent } from "../../../api/objects/task.ts";
import { byText } from "../../../system/json.ts";
import { folded, type Graph } from "../../../api/diagnosis/graph/graph.ts";
import { graphOfRun } from "../../../api/diagnosis/graph/sources.ts";
import { timelineOf } from "../../../api/diagnosis/graph/timeline.ts";
import type { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import { mayRetry } from "../actions.ts";
import { byName } from "../../../api/objects/order.ts";
import type { Cell, ListView, RunView, Step } from "../../protocol.ts";
import { type Context, allowedAction } from "./context.ts";
import { detailOf } from "./detail.ts";
import { ago, type Columns, lasted, linkTo, paged, tableOf } from "./table.ts";
import { artifactsTable, statusOf } from "./tasks.ts";

/** Beyond these a drawing is slow to lay out, and tells nobody anything. */
const MAX_VERTICES = 120;
const MAX_ARROWS = 300;
const MAX_APPROVALS = 3;

function phaseOfRun(run: Run): string {
  return isCurrent(run) ? run.status.phase : "Pending";
}

/** Counted from its tasks, since a Run's own counts are written only now and then. */
function progressOf(run: Run, snapshot: ClusterSnapshot): Cell {
  const tasks = snapshot.tasksOf(run);
  const total = run.status.total ?? tasks.length;
  const done = tasks.filter(hasFinished).length;
  return { share: total === 0 ? 0 : done / total, label: `${done} of ${total}` };
}

export function newestRuns(snapshot: ClusterSnapshot): Run[] {
  return snapshot
    .all(Runs)
    .toSorted(
      (a, b) =>
        byText(b.metadata.creationTimestamp, a.metadata.creationTimestamp) ||
        b.spec.number - a.spec.number,
    );
}

export function runColumns(snapshot: ClusterSnapshot): Columns<Run> {
  return {
    Name: linkTo,
    Status: (run) => ({ status: phaseOfRun(run) }),
    "Tasks ended": (run) => progressOf(run, snapshot),
    Started: ({ status }) => ago(status.startedAt, snapshot.now),
    Time: ({ status }) => lasted(status, snapshot.now),
    Detail: ({ status }) => status.message,
  };
}

export function runsView(context: Context): ListView {
  const { snapshot, route } = context;
  const columns: Columns<Pipeline> = {
    Name: ({ metadata }) => metadata.name,
    Steps: ({ spec }) => spec.tasks.length,
    Schedule: ({ spec }) => {
      if (spec.suspend) return "suspended";
      return spec.schedule ? { code: spec.schedule } : "none";
    },
    "Last run": ({ status: { lastRun: name } }) =>
      name && linkTo({ kind: Runs.kind, metadata: { name } }),
    Status: ({ status }) => status.lastPhase && { status: status.lastPhase },
    "": (pipeline) => ({ actions: allowedAction(context, "start", pipeline) }),
  };
  return {
    type: "list",
    title: "Runs",
    tables: [
      tableOf("Pipelines", byName(snapshot.all(Pipelines)), columns, route),
      tableOf("Runs", newestRuns(snapshot), runColumns(snapshot), route),
    ],
  };
}

function drawable(graph: Graph): Graph | undefined {
  const arrows = graph.vertices.reduce((sum, { after }) => sum + after.length, 0);
  return graph.vertices.length <= MAX_VERTICES && arrows <= MAX_ARROWS ? graph : undefined;
}

export function runView(context: Context, run: Run): RunView {
  const { snapshot, route } = context;
  const tasks = snapshot.tasksOf(run);
  const pipeline = snapshot.find(Pipelines, run.spec.pipeline);
  const { totalMs, bars, criticalPath } = timelineOf(run, tasks, snapshot.now);
  const critical = new Set(criticalPath);
  const steps = bars.map(({ task, spans }): Step => ({
    task: task.metadata.name,
    label: displayNameOf(task),
    status: statusOf(task),
    critical: critical.has(task),
    spans,
  }));
  const gates = tasks
    .filter((task) => statusOf(task) === "AwaitingApproval")
    .slice(0, MAX_APPROVALS);
  const variables = Object.entries(run.spec.variables ?? {})
    .map((pair) => pair.join("="))
    .join(" ");
  return {
    type: "run",
    ...detailOf(context, run, {
      status: phaseOfRun(run),
      facts: {
        Pipeline: run.spec.pipeline,
        Trigger: run.spec.trigger,
        Started: ago(run.status.startedAt, snapshot.now),
        Time: lasted(run.status, snapshot.now),
        "Tasks ended": progressOf(run, snapshot),
        Variables: variables && { code: variables },
      },
      actions: [
        ...gates.flatMap((gate) => allowedAction(context, "approve", gate)),
        ...(mayRetry(run) ? allowedAction(context, "retry", run) : []),
        ...(hasEnded(run) && pipeline ? allowedAction(context, "start", pipeline) : []),
        ...(hasEnded(run) ? [] : allowedAction(context, "stop", run)),
      ],
      tables: [artifactsTable(context, tasks)],
    }),
    logsOf: `run/${run.metadata.name}`,
    graph: drawable(folded(graphOfRun(run, tasks))),
    totalMs,
    steps: paged(steps, route, (step) => [
      step.label,
      step.status,
      step.critical ? "critical" : "",
    ]),
  };
}
