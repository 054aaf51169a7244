import { Multimap } from "../../../system/multimap.ts";
import type { ValidatedManifest } from "../../apply/check.ts";
import { DaemonSets } from "../../objects/daemon-set.ts";
import { isKind } from "../../objects/definition.ts";
import { Deployments } from "../../objects/deployment.ts";
import { titleOf } from "../../objects/meta.ts";
import { Pipelines } from "../../objects/pipeline.ts";
import { sourceStepOf, stepsBefore, writtenStepsOf } from "../../objects/pipeline/steps.ts";
import { hasReason } from "../../objects/reasons.ts";
import {
  copiesOf,
  hasComputedMatrix,
  type PipelineSpec,
  type Step,
} from "../../objects/pipeline/spec.ts";
import { isOver, type Release, type ReleaseStep } from "../../objects/release.ts";
import type { Run } from "../../objects/run.ts";
import { phaseOf, type Task, Tasks } from "../../objects/task.ts";
import { dependenciesOf } from "../../objects/task/accessors.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { type Phase, phaseOfAll } from "../../objects/task/status.ts";
import { Label } from "../../objects/well-known.ts";
import { formatDuration } from "../../schema/units.ts";
import { type Arrow, type Graph, ordered, type Vertex } from "./graph.ts";

/** A dependency without a kind is on a step in a pipeline, and on a Task anywhere else. */
function arrowsOf(spec: TaskSpec, usualKind?: "Task"): Arrow[] {
  return dependenciesOf(spec).map(({ kind = usualKind, name, when }) => ({
    from: kind === undefined ? name : titleOf({ kind, metadata: { name } }),
    when: when === "Success" ? undefined : when,
  }));
}

/** Adds a vertex for whatever is depended on and is not among them. */
function graphOf(title: string, vertices: readonly Vertex[]): Graph {
  const ids = new Set(vertices.map(({ id }) => id));
  const awaited = new Set(vertices.flatMap(({ after }) => after.map(({ from }) => from)));
  const outside = Array.from(awaited)
    .filter((id) => !ids.has(id))
    .map((id) => ({ id, label: id, note: "outside", after: [] }));
  return { title, vertices: ordered([...outside, ...vertices]) };
}

export function graphOfPipeline(title: string, pipeline: PipelineSpec): Graph {
  const source = sourceStepOf(pipeline).map(({ name }) => name);
  const followed = new Set(pipeline.tasks.flatMap(stepsBefore));
  const last = pipeline.tasks.filter(({ name }) => !followed.has(name));
  /** What a step with no dependency among the others comes after all the same. */
  const implied = (isFinal: boolean): Arrow[] =>
    isFinal
      ? last.map(({ name }) => ({ from: name, when: "Any" }))
      : source.map((from) => ({ from }));
  return graphOf(title, [
    ...source.map((id) => ({ id, label: id, after: [] })),
    ...writtenStepsOf(pipeline).map(({ step, isFinal }) => ({
      id: step.name,
      label: step.displayName ?? step.name,
      note: noteOf(step, isFinal),
      after: [...(stepsBefore(step).length === 0 ? implied(isFinal) : []), ...arrowsOf(step)],
    })),
  ]);
}

function noteOf(step: Step, isFinal: boolean): string | undefined {
  const notes = [
    isFinal && "finally",
    step.matrix && (hasComputedMatrix(step) ? "computed matrix" : `${copiesOf(step)} copies`),
    step.approval && "approval",
    step.uses && `uses ${step.uses.pipeline}`,
    step.if && `if ${step.if.replaceAll(/\s+/g, " ")}`,
  ];
  return notes.filter(Boolean).join(", ") || undefined;
}

export function graphOfRun(run: Run, tasks: readonly Task[]): Graph {
  const byStep = new Multimap<string | undefined, Task>();
  for (const task of tasks) byStep.add(task.metadata.labels?.[Label.step], task);
  const { title, vertices } = graphOfPipeline(titleOf(run), run.spec.snapshot);
  return {
    title,
    vertices: vertices.map((vertex) => {
      const copies = Array.from(byStep.get(vertex.id));
      const task = copies.length === 1 ? copies[0]?.metadata.name : undefined;
      const isReused =
        copies.length > 0 && copies.every(({ status }) => hasReason(status, "Reused"));
      const note = isReused ? "reused" : vertex.note;
      return { ...vertex, note, phase: phaseOfAll(copies.map(phaseOf)), task };
    }),
  };
}

/** A graph for each Pipeline, and one of all the other workloads. */
export function graphsOfFiles(title: string, manifests: readonly ValidatedManifest[]): Graph[] {
  const graphs: Graph[] = [];
  const workloads: Vertex[] = [];
  for (const { object } of manifests) {
    const id = titleOf(object);
    const add = (spec: TaskSpec): void =>
      void workloads.push({ id, label: id, after: arrowsOf(spec, "Task") });
    if (isKind(Pipelines, object)) graphs.push(graphOfPipeline(id, object.spec));
    else if (isKind(Deployments, object) || isKind(DaemonSets, object)) {
      add(object.spec.template.spec);
    } else if (isKind(Tasks, object)) add(object.spec);
  }
  return workloads.length === 0 ? graphs : [...graphs, graphOf(title, workloads)];
}

const STEP_PHASES: Record<ReleaseStep["state"], Phase> = {
  Waiting: "Pending",
  Running: "Running",
  Done: "Completed",
  Failed: "Failed",
  Unchanged: "Skipped",
};

export function graphOfRelease(release: Release): Graph {
  const vertices = (release.status.steps ?? []).map(
    ({ name, state, after = [], startedAt, finishedAt }) => {
      const took =
        startedAt && finishedAt && formatDuration(Date.parse(finishedAt) - Date.parse(startedAt));
      const isCutShort = isOver(release) && (state === "Waiting" || state === "Running");
      return {
        id: name,
        label: name,
        note: state === "Unchanged" ? "unchanged" : took,
        phase: isCutShort ? "Stopped" : STEP_PHASES[state],
        after: after.map((from) => ({ from })),
      };
    },
  );
  return graphOf(titleOf(release), vertices);
}
