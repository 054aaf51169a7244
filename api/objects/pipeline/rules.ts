import { mapValues, getOwn } from "../../../system/json.ts";
import {
  didYouMean,
  duplicates,
  type Path,
  type FieldError,
  problemIf,
  withPathPrefix,
} from "../../schema/field-error.ts";
import { describeCycle, findCycle } from "../cycles.ts";
import { expansionOfPipeline, storedExpansionProblems } from "../expansion.ts";
import { containersOf, dependenciesOf } from "../task/accessors.ts";
import { formatReference, referencesIn } from "../task/references.ts";
import { isProcessVariable, specProblems } from "../task/rules.ts";
import type { TaskSpec } from "../task/spec.ts";
import { copiesOf, type PipelineSpec, type Step } from "./spec.ts";
import { specOfStep, stepsBefore, withSharedEnv } from "./steps.ts";

/** Nobody reads past these, and a mistake in a shared field is repeated for every step. */
const MAX_PROBLEMS = 100;
const MAX_SUGGESTIONS = 20;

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
  const problems = graph.problems();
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
  const specs = new Map(pipeline.tasks.map((step) => [step.name, specOfStep(lean, step)]));
  const saved = new Set(
    Array.from(specs).flatMap(([name, { artifacts = [] }]) =>
      artifacts.map((artifact) => `${name}/${artifact.name}`),
    ),
  );

  for (const [i, step] of pipeline.tasks.entries()) {
    const spec = specs.get(step.name) ?? {};
    const matrix = mapValues(step.matrix ?? {}, () => "");
    const found = [
      ...specProblems({ ...spec, variables: { ...variables, ...matrix } }),
      ...Object.keys(matrix).flatMap((name) =>
        problemIf(
          (getOwn(step.env, name) ?? getOwn(sharedEnv, name)) !== undefined,
          ["matrix", name],
          "is also set by env, so every copy would get that value",
        ),
      ),
      ...endlessWaits(step, specs),
      ...outputProblems(step, spec, graph),
      ...fetchProblems(step, spec, graph, saved),
    ];
    problems.push(...withPathPrefix(["tasks", i], found.slice(0, MAX_PROBLEMS)));
    if (problems.length >= MAX_PROBLEMS) break;
  }
  return problems;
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

/** Which steps wait for which. */
class StepGraph {
  readonly #tasks: readonly Step[];
  readonly #steps: ReadonlyMap<string, { step: Step; copies: number; bit: bigint }>;
  /** By step, the bits of all the steps that it waits for, however indirectly. */
  readonly #ancestors = new Map<string, bigint>();
  #suggestions = 0;

  constructor({ tasks }: PipelineSpec) {
    this.#tasks = tasks;
    this.#steps = new Map(
      tasks.map((step, i) => [step.name, { step, copies: copiesOf(step), bit: 1n << BigInt(i) }]),
    );
  }

  /** Call this first. Nothing else can be asked of a graph that has any. */
  problems(): FieldError[] {
    const problems = duplicates(
      this.#tasks,
      ({ name }) => name,
      (i) => ["tasks", i, "name"],
    );
    for (const [i, step] of this.#tasks.entries()) {
      for (const [j, { kind, name }] of dependenciesOf(step).entries()) {
        if (kind !== undefined || this.#steps.has(name) || problems.length > MAX_SUGGESTIONS) {
          continue;
        }
        problems.push({ path: ["tasks", i, "dependsOn", j], message: this.#noSuchStep(name) });
      }
    }
    if (problems.length > 0) return problems;

    const before = (name: string): string[] => stepsBefore(this.#steps.get(name)?.step ?? { name });
    const cycle = findCycle(this.#steps.keys(), before, (name) => {
      const bits = before(name).reduce(
        (all, each) => all | (this.#steps.get(each)?.bit ?? 0n) | (this.#ancestors.get(each) ?? 0n),
        0n,
      );
      this.#ancestors.set(name, bits);
    });
    if (cycle === undefined) return [];
    const path = ["tasks", this.#tasks.findIndex(({ name }) => name === cycle[0]), "dependsOn"];
    return [
      {
        path,
        message: describeCycle(
          cycle.map((name) => this.#steps.get(name)?.step.displayName ?? name),
        ),
      },
    ];
  }

  /** Outputs and artifacts exist in time only if they come from a step that this one waits for. */
  sourceProblems(step: Step, written: string, path: Path, what: string): FieldError[] {
    const [name = "", copy] = written.split(".");
    const source = this.#steps.get(name);
    if (source === undefined) return [{ path, message: `${what}: ${this.#noSuchStep(name)}` }];
    const isAncestor = ((this.#ancestors.get(step.name) ?? 0n) & source.bit) !== 0n;
    const unmet = problemIf(
      !isAncestor,
      path,
      `${what}: "${step.name}" does not depend on "${name}"; add it to dependsOn`,
    );
    const wrongCopy =
      source.step.matrix === undefined
        ? problemIf(copy !== undefined, path, `${what}: "${name}" has no matrix`)
        : problemIf(
            !(Number(copy) < source.copies),
            path,
            `${what}: name one copy, from ${name}.0 to ${name}.${source.copies - 1}`,
          );
    return [...unmet, ...wrongCopy];
  }

  /** Each suggestion reads every name, so only the first few get one. */
  #noSuchStep(name: string): string {
    const choices = this.#suggestions++ < MAX_SUGGESTIONS ? Array.from(this.#steps.keys()) : [];
    return `there is no step "${name}"${didYouMean(name, choices)}`;
  }
}
