import { Deployments, isServing } from "../../../api/objects/deployment.ts";
import { isNodeReady, Nodes } from "../../../api/objects/node.ts";
import { hasEnded } from "../../../api/objects/run.ts";
import { phaseOf, Tasks } from "../../../api/objects/task.ts";
import { survey } from "../../../api/diagnosis/survey.ts";
import type { OverviewView } from "../../protocol.ts";
import type { Context } from "./context.ts";
import { storyOf } from "./detail.ts";
import { newestRuns, runColumns } from "./runs.ts";
import { tableOf } from "./table.ts";

const MAX_PROBLEMS = 30;
const MAX_RUNS = 8;

function shareOf<T>(items: readonly T[], counts: (item: T) => boolean): string {
  return `${items.filter(counts).length} of ${items.length}`;
}

export function overview({ scene }: Context): OverviewView {
  const problems = survey(scene);
  const runs = newestRuns(scene);
  const tallies: OverviewView["tallies"] = [
    {
      section: "runs",
      label: "Runs in progress",
      value: String(runs.filter((run) => !hasEnded(run)).length),
    },
    {
      section: "tasks",
      label: "Tasks running",
      value: String(scene.all(Tasks).filter((task) => phaseOf(task) === "Running").length),
    },
    {
      section: "deployments",
      label: "Deployments ready",
      value: shareOf(scene.all(Deployments), isServing),
    },
    { section: "nodes", label: "Nodes ready", value: shareOf(scene.all(Nodes), isNodeReady) },
  ];
  return {
    type: "overview",
    tallies: tallies.filter(({ section }) => section !== "nodes" || scene.shows(Nodes)),
    problems: problems.slice(0, MAX_PROBLEMS).map(storyOf),
    problemCount: problems.length,
    tables:
      runs.length === 0 ? [] : [tableOf("Latest runs", runs.slice(0, MAX_RUNS), runColumns(scene))],
  };
}
