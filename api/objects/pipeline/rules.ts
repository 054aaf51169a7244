import { mapValues, getOwn } from "../../../system/json.ts";
import { Multimap } from "../../../system/multimap.ts";
import { type FieldError, problemIf, withPathPrefix } from "../../schema/field-error.ts";
import { expansionOfPipeline, storedExpansionProblems } from "../expansion.ts";
import { containersOf, dependenciesOf } from "../task/accessors.ts";
import { formatReference, referencesIn } from "../task/references.ts";
import { isProcessVariable, specProblems } from "../task/rules.ts";
import type { TaskSpec } from "../task/spec.ts";
import { edits } from "../task/job.ts";
import { conditionProblems, factProblems, WEBHOOK_CONDITIONS } from "./facts.ts";
import type { PipelineSpec, Step } from "./spec.ts";
import { StepGraph } from "./step-graph.ts";
import { specOfStep, withSharedEnv, type WrittenStep, writtenStepsOf } from "./steps.ts";

/** Nobody reads past these, and a mistake in a shared field is repeated for every step. */
const MAX_PROBLEMS = 100;

/** What is wrong with a Run of a stored pipeline, given its own variables. */
export function runProblems(
  pipeline: PipelineSpec,
  ofRun: Record<string, string> = {},
): FieldError[] {
  const tooLarge = storedExpansionProblems(expansionOfPipeline(pipeline, ofRun));
  return tooLarge.length > 0 ? tooLarge : stepProblems(pipeline, ofRun);
}

/** What is wrong with the steps. It takes time in proportion to the pipeline as written, not as expanded. */
export function stepProblems(
  pipeline: PipelineSpec,
  ofRun: Record<string, string> = {},
): FieldError[] {
  const graph = new StepGraph(pipeline);
  const problems = [
    ...graph.problems(),
    ...withPathPrefix(["webhook"], conditionProblems(WEBHOOK_CONDITIONS, pipeline.webhook?.if)),
  ];
  if (problems.length > 0) return problems;

  // A shared variable can be wrong for a step only by its name, or by naming another step.
  const sharedEnv = { ...pipeline.env, ...pipeline.defaults?.env };
  const doubtful = (
    variables: Record<string, string>,
    namesSteps: (value: string) => boolean,
  ): Record<string, string> =>
    Object.fromEntries(
      Object.entries(variables).filter(
        ([name, value]) => !isProcessVariable(name) || namesSteps(value),
      ),
    );
  const lean = withSharedEnv(
    pipeline,
    doubtful(sharedEnv, (value) => referencesIn(value).some(({ source }) => source === "tasks")),
  );
  const variables = doubtful(
    { ...pipeline.variables, ...pipeline.webhook?.variables, ...ofRun },
    () => false,
  );
  const written = writtenStepsOf(pipeline);
  const specs = new Map(written.map(({ step }) => [step.name, specOfStep(lean, step)]));
  const workspace = pipeline.workspace ? { volume: "", path: "" } : undefined;
  const saved = new Set(
    Array.from(specs).flatMap(([name, { artifacts = [] }]) =>
      artifacts.map((artifact) => `${name}/${artifact.name}`),
    ),
  );

  const lockTakers = new Multimap<string, string>();
  for (const { step, isFinal } of written) {
    const lock = specs.get(step.name)?.lock;
    if (lock !== undefined && !isFinal) lockTakers.add(lock, step.name);
  }

  for (const each of written) {
    const { step, path, isFinal } = each;
    const spec = specs.get(step.name) ?? {};
    const matrix = mapValues(step.matrix ?? {}, () => "");
    const found = [
      ...specProblems({ ...spec, workspace, variables: { ...variables, ...matrix } }),
      ...kindProblems(each, spec, pipeline),
      ...factProblems(step, {
        pipeline,
        isFinal,
        whyUnreadable: (other) => graph.whyUnreadable(step, other),
      }),
      ...Object.keys(matrix).flatMap((name) =>
        problemIf(
          (getOwn(step.env, name) ?? getOwn(sharedEnv, name)) !== undefined,
          ["matrix", name],
          "is also set by env, so every copy would get that value",
        ),
      ),
      ...endlessWaits(step, specs),
      ...problemIf(
        spec.restartPolicy === "Always" && lockTakers.get(spec.lock ?? "").size > 1,
        ["lock"],
        "is also taken by another step, which would wait for this service for ever",
      ),
      ...outputProblems(step, spec, graph),
      ...fetchProblems(step, spec, graph, saved),
    ];
    problems.push(...withPathPrefix(path, found.slice(0, MAX_PROBLEMS)));
    if (problems.length >= MAX_PROBLEMS) break;
  }
  return problems;
}

/** What does not go with a step's kind of work. */
function kindProblems(
  { step, isFinal }: WrittenStep,
  spec: TaskSpec,
  pipeline: PipelineSpec,
): FieldError[] {
  const hasFiles = Boolean(pipeline.source ?? spec.fetch ?? pipeline.workspace);
  return [
    ...problemIf(
      [step.build, step.deploy, step.uses].filter(Boolean).length > 1,
      [],
      "can have only one of build, deploy and uses",
    ),
    ...(["build", "deploy"] as const).flatMap((field) =>
      problemIf(
        step[field] !== undefined && !hasFiles,
        [field],
        "has no files to work on; give the pipeline a source, or fetch an artifact",
      ),
    ),
    ...problemIf(
      step.shell !== undefined &&
        (edits(step) || typeof (step.command ?? pipeline.defaults?.command) !== "string"),
      ["shell"],
      "is for a command that is a string",
    ),
    ...problemIf(
      isFinal && spec.restartPolicy === "Always",
      ["restartPolicy"],
      "a finally step has to end",
    ),
  ];
}

function endlessWaits(step: Step, specs: ReadonlyMap<string, TaskSpec>): FieldError[] {
  return dependenciesOf(step).flatMap(({ kind, name, when }, i) => {
    const isService = kind === undefined && specs.get(name)?.restartPolicy === "Always";
    return problemIf(
      isService && when !== "Ready" && when !== "Started",
      ["dependsOn", i],
      `"${name}" is a service, and never ends; use {name: ${name}, when: Ready}`,
    );
  });
}

function outputProblems(step: Step, spec: TaskSpec, graph: StepGraph): FieldError[] {
  return containersOf(spec)
    .flatMap(({ env }) => Object.entries(env ?? {}))
    .flatMap(([name, value]) =>
      referencesIn(value).flatMap((reference) =>
        reference.source === "tasks"
          ? graph.sourceProblems(step, reference.step, ["env", name], formatReference(reference))
          : [],
      ),
    );
}

/** `saved` has `STEP/NAME` for each artifact of the pipeline. */
function fetchProblems(
  step: Step,
  spec: TaskSpec,
  graph: StepGraph,
  saved: ReadonlySet<string>,
): FieldError[] {
  return (spec.fetch ?? []).flatMap(({ from, name }, i) => {
    const problems = graph.sourceProblems(step, from, ["fetch", i, "from"], `artifact "${name}"`);
    if (problems.length > 0) return problems;
    return problemIf(
      !saved.has(`${from.split(".")[0]}/${name}`),
      ["fetch", i, "name"],
      `"${from}" saves no artifact "${name}"`,
    );
  });
}
