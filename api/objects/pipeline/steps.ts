import { mapValues, own } from "../../../system/json.ts";
import {
  didYouMean,
  duplicates,
  type Path,
  type Problem,
  problemIf,
  under,
} from "../../schema/problem.ts";
import { describeCycle, findCycle } from "../cycles.ts";
import { containersOf, dependenciesOf } from "../task/reading.ts";
import { formatReference, referencesIn } from "../task/references.ts";
import { hostAccessOf, specProblems } from "../task/rules.ts";
import type { TaskSpec } from "../task/spec.ts";
import { copiesOf, type PipelineSpec, type Step } from "./spec.ts";

/** A step with the pipeline's `defaults` and `env` applied. Only `env` is merged key by key. */
export function specOfStep(pipeline: PipelineSpec, step: Step): TaskSpec {
  const { name: _name, displayName: _displayName, matrix: _matrix, ...fields } = step;
  // A default image does not turn a bare approval into a container.
  const runs =
    step.image ??
    step.command ??
    step.args ??
    pipeline.defaults?.command ??
    pipeline.defaults?.args;
  if (step.approval === true && runs === undefined) return fields;
  const env = { ...pipeline.env, ...pipeline.defaults?.env, ...step.env };
  return { ...pipeline.defaults, ...fields, env: Object.keys(env).length > 0 ? env : undefined };
}

/** The steps that a step waits for. A dependency with a `kind` is outside the pipeline. */
function stepsBefore(step: Step): string[] {
  return dependenciesOf(step)
    .filter(({ kind }) => kind === undefined)
    .map(({ name }) => name);
}

/** Every combination of a matrix's values, with the last variable changing fastest. */
export function combinationsOf(step: Step): Record<string, string>[] {
  return Object.entries(step.matrix ?? {}).reduce<Record<string, string>[]>(
    (rows, [name, values]) =>
      rows.flatMap((row) => values.map((value) => ({ ...row, [name]: value }))),
    [{}],
  );
}

export function stepsHostAccess(pipeline: PipelineSpec): Problem[] {
  return pipeline.tasks.flatMap((step, i) =>
    under(["tasks", i], hostAccessOf(specOfStep(pipeline, step))),
  );
}

/** What is wrong with the steps, given a Run's own variables. */
export function stepProblems(
  pipeline: PipelineSpec,
  ofRun: Record<string, string> = {},
): Problem[] {
  const steps = new Map(pipeline.tasks.map((step) => [step.name, step]));
  const graph = graphProblems(pipeline, steps);
  if (graph.length > 0) return graph;
  const variables = { ...pipeline.variables, ...pipeline.webhook?.variables, ...ofRun };
  const specs = new Map(pipeline.tasks.map((step) => [step.name, specOfStep(pipeline, step)]));
  return pipeline.tasks.flatMap((step, i) => {
    const spec = specs.get(step.name) ?? {};
    const matrix = mapValues(step.matrix ?? {}, () => "");
    return under(
      ["tasks", i],
      [
        ...specProblems({ ...spec, variables: { ...variables, ...matrix } }),
        ...Object.keys(matrix).flatMap((name) =>
          problemIf(
            own(spec.env, name) !== undefined,
            ["matrix", name],
            "is also set by env, so every copy would get that value",
          ),
        ),
        ...endlessWaits(step, specs),
        ...dataProblems(step, steps, specs),
      ],
    );
  });
}

function endlessWaits(step: Step, specs: ReadonlyMap<string, TaskSpec>): Problem[] {
  return dependenciesOf(step).flatMap(({ kind, name, when }, i) => {
    const isService = kind === undefined && specs.get(name)?.restartPolicy === "Always";
    return problemIf(
      isService && when !== "Ready" && when !== "Started",
      ["dependsOn", i],
      `"${name}" is a service, and never ends; use {name: ${name}, when: Ready}`,
    );
  });
}

function graphProblems({ tasks }: PipelineSpec, steps: ReadonlyMap<string, Step>): Problem[] {
  const problems = duplicates(
    tasks,
    ({ name }) => name,
    (i) => ["tasks", i, "name"],
  );
  for (const [i, step] of tasks.entries()) {
    for (const [j, { kind, name }] of dependenciesOf(step).entries()) {
      if (kind !== undefined || steps.has(name) || problems.length > 20) continue;
      problems.push({
        path: ["tasks", i, "dependsOn", j],
        message: `there is no step "${name}"${didYouMean(name, Array.from(steps.keys()))}`,
      });
    }
  }
  if (problems.length > 0) return problems;
  const cycle = findCycle(steps.keys(), (name) => stepsBefore(steps.get(name) ?? { name }));
  if (cycle === undefined) return [];
  const path = ["tasks", tasks.findIndex(({ name }) => name === cycle[0]), "dependsOn"];
  return [
    { path, message: describeCycle(cycle.map((name) => steps.get(name)?.displayName ?? name)) },
  ];
}

/** Outputs and artifacts exist in time only if they come from a step that this one waits for. */
function dataProblems(
  step: Step,
  steps: ReadonlyMap<string, Step>,
  specs: ReadonlyMap<string, TaskSpec>,
): Problem[] {
  const spec = specs.get(step.name) ?? {};
  const sourceProblems = (written: string, path: Path, what: string): Problem[] => {
    const [name = "", copy] = written.split(".");
    const source = steps.get(name);
    if (source === undefined)
      return [
        {
          path,
          message: `${what}: there is no step "${name}"${didYouMean(name, Array.from(steps.keys()))}`,
        },
      ];
    const rightCopy =
      source.matrix === undefined ? copy === undefined : Number(copy) < copiesOf(source);
    const copies =
      source.matrix === undefined
        ? `"${name}" has no matrix`
        : `name one copy, from ${name}.0 to ${name}.${copiesOf(source) - 1}`;
    return [
      ...problemIf(
        !isAncestor(name, step, steps),
        path,
        `${what}: "${step.name}" does not depend on "${name}"; add it to dependsOn`,
      ),
      ...problemIf(!rightCopy, path, `${what}: ${copies}`),
    ];
  };
  const outputs = containersOf(spec)
    .flatMap(({ env }) => Object.entries(env ?? {}))
    .flatMap(([name, value]) =>
      referencesIn(value).flatMap((reference) =>
        reference.source === "tasks"
          ? sourceProblems(reference.step, ["env", name], formatReference(reference))
          : [],
      ),
    );
  const artifacts = (spec.fetch ?? []).flatMap(({ from, name }, i) => {
    const problems = sourceProblems(from, ["fetch", i, "from"], `artifact "${name}"`);
    const saved = specs
      .get(from.split(".")[0] ?? "")
      ?.artifacts?.some((each) => each.name === name);
    return problems.length > 0
      ? problems
      : problemIf(saved !== true, ["fetch", i, "name"], `"${from}" saves no artifact "${name}"`);
  });
  return [...outputs, ...artifacts];
}

function isAncestor(name: string, step: Step, steps: ReadonlyMap<string, Step>): boolean {
  const reached = new Set(stepsBefore(step));
  for (const each of reached) {
    if (each === name) return true;
    for (const before of stepsBefore(steps.get(each) ?? { name: each })) reached.add(before);
  }
  return false;
}
