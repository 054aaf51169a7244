import { Deployments, isServing } from "../../../api/objects/deployment.ts";
import { isNodeReady, Nodes } from "../../../api/objects/node.ts";
import { hasEnded } from "../../../api/objects/run.ts";
import { phaseOf, Tasks } from "../../../api/objects/task.ts";
import { diagnoseAll } from "../../../api/diagnosis/diagnose-all.ts";
import type { OverviewView } from "../../protocol.ts";
import type { Context } from "./context.ts";
import { diagnosisOf } from "./detail.ts";
import { chartsOf } from "./releases.ts";
import { newestRuns, runColumns } from "./runs.ts";
import { tableOf } from "./table.ts";

const MAX_PROBLEMS = 30;
const MAX_RUNS = 8;

function shareOf<T>(items: readonly T[], counts: (item: T) => boolean): string {
  return `${items.filter(counts).length} of ${items.length}`;
}

export function overview({ snapshot }: Context): OverviewView {
  const problems = diagnoseAll(snapshot);
  const runs = newestRuns(snapshot);
  const tallies: OverviewView["tallies"] = [
    {
      section: "runs",
      label: "Runs in progress",
      value: String(runs.filter((run) => !hasEnded(run)).length),
    },
    {
      section: "tasks",
      label: "Tasks running",
      value: String(snapshot.all(Tasks).filter((task) => phaseOf(task) === "Running").length),
    },
    {
      section: "deployments",
      label: "Deployments ready",
      value: shareOf(snapshot.all(Deployments), isServing),
    },
    { section: "nodes", label: "Nodes ready", value: shareOf(snapshot.all(Nodes), isNodeReady) },
  ];
  return {
    type: "overview",
    tallies: tallies.filter(({ section }) => section !== "nodes" || snapshot.shows(Nodes)),
    problems: problems.slice(0, MAX_PROBLEMS).map(diagnosisOf),
    problemCount: problems.length,
    charts: chartsOf(snapshot),
    tables:
      runs.length === 0
        ? []
        : [tableOf("Latest runs", runs.slice(0, MAX_RUNS), runColumns(snapshot))],
  };
}
