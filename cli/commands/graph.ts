import { type Command, Option } from "commander";
import { checkManifests } from "../../api/apply/check.ts";
import type { Graph } from "../../api/diagnosis/graph/graph.ts";
import {
  graphOfPipeline,
  graphOfRelease,
  graphOfRun,
  graphsOfFiles,
} from "../../api/diagnosis/graph/sources.ts";
import { STAGES, timeIn } from "../../api/diagnosis/graph/stages.ts";
import { type Timeline, timelineOf } from "../../api/diagnosis/graph/timeline.ts";
import { isKind } from "../../api/objects/definition.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { Releases } from "../../api/objects/release.ts";
import { Runs } from "../../api/objects/run.ts";
import { phaseOf, Tasks } from "../../api/objects/task.ts";
import { formatDuration } from "../../api/schema/units.ts";
import { type FileFlags, withFiles } from "../apply/file-flags.ts";
import { loadManifests } from "../apply/files.ts";
import { badUsage } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { findOne } from "../kinds.ts";
import { toDot, toMermaid } from "../output/graph/notations.ts";
import { drawGraph, drawTimeline } from "../output/graph/text.ts";
import { toJson } from "../output/objects.ts";
import { oneLine, paint, printRaw } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { requireTasksSelector } from "../tasks-of.ts";

interface Flags extends ClusterFlags, Partial<FileFlags> {
  output: keyof typeof FORMATS;
}

interface Drawing {
  graphs: Graph[];
  run?: { phase: string; timeline: Timeline };
}

const FORMATS = {
  text: toText,
  mermaid: ({ graphs }: Drawing): string => toMermaid(graphs),
  dot: ({ graphs }: Drawing): string => toDot(graphs),
  json: ({ graphs, run }: Drawing): string =>
    toJson({ graphs, timeline: run && figuresOf(run.timeline) }).trimEnd(),
};

export function define(command: Command): void {
  withFiles(withNamespace(command), "optional")
    .argument("[target...]", "pipeline/NAME, run/NAME or release/NAME")
    .addOption(
      new Option("-o, --output <format>", "how to draw it")
        .choices(Object.keys(FORMATS))
        .default("text"),
    )
    .action(async (args: string[], flags: Flags) => {
      const { filename } = flags;
      if (args.length > 0 === (filename !== undefined)) {
        throw badUsage("give either pipeline/NAME, run/NAME or -f FILE");
      }
      const drawing = await (filename
        ? fromFiles({ ...flags, filename })
        : fromCluster(args, flags));
      printRaw(FORMATS[flags.output](drawing));
    });
}

async function fromFiles(flags: FileFlags & ClusterFlags): Promise<Drawing> {
  const manifests = await checkManifests(await loadManifests(flags), {
    namespace: flags.namespace,
  });
  const graphs = graphsOfFiles(flags.filename.join(", "), manifests);
  if (graphs.length === 0) throw badUsage("there is no pipeline, task or deployment in it to draw");
  return { graphs };
}

async function fromCluster(args: readonly string[], flags: ClusterFlags): Promise<Drawing> {
  const session = await openSession(flags);
  const { object } = await findOne(session, args, Pipelines);
  const title = titleOf(object);
  if (isKind(Pipelines, object)) return { graphs: [graphOfPipeline(title, object.spec)] };
  if (isKind(Releases, object)) return { graphs: [graphOfRelease(object)] };
  if (!isKind(Runs, object)) {
    throw badUsage(`only a pipeline, a run or a release can be drawn, not ${title}`);
  }
  const { items } = await session.client.list(Tasks, requireTasksSelector(object));
  return {
    graphs: [graphOfRun(object, items)],
    run: { phase: object.status.phase, timeline: timelineOf(object, items, Date.now()) },
  };
}

function toText({ graphs, run }: Drawing): string {
  const { stdout } = process;
  const standing = run ? `  ${run.phase}, ${formatDuration(run.timeline.totalMs)}` : "";
  return [
    ...graphs.flatMap((graph) => [
      paint(stdout, "bold", oneLine(graph.title)) + standing,
      drawGraph(graph, stdout).join("\n"),
    ]),
    run && drawTimeline(run.timeline, stdout).join("\n"),
  ]
    .filter(Boolean)
    .join("\n\n");
}

function figuresOf({ totalMs, bars, criticalPath }: Timeline): object {
  return {
    totalMs,
    criticalPath: criticalPath.map(({ metadata }) => metadata.name),
    tasks: bars.map(({ task, spans }) => ({
      name: task.metadata.name,
      phase: phaseOf(task),
      ...Object.fromEntries(STAGES.map((stage) => [`${stage}Ms`, timeIn(stage, spans)])),
      spans,
    })),
  };
}
