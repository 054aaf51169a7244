import { type FieldError, withPathPrefix } from "../../schema/field-error.ts";
import { dependenciesOf } from "../task/accessors.ts";
import { hostAccessOf } from "../task/rules.ts";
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
export function stepsBefore(step: Step): string[] {
  return dependenciesOf(step)
    .filter(({ kind }) => kind === undefined)
    .map(({ name }) => name);
}

/** Every combination of a matrix's values, with the last variable changing fastest. */
export function combinationsOf(step: Step): Record<string, string>[] {
  const variables = Object.entries(step.matrix ?? {});
  const total = copiesOf(step);
  return Array.from({ length: total }, (_, copy) => {
    let period = total;
    return Object.fromEntries(
      variables.map(([name, values]) => {
        period /= values.length;
        return [name, values[Math.floor(copy / period) % values.length] ?? ""];
      }),
    );
  });
}

export function stepsHostAccess(pipeline: PipelineSpec): FieldError[] {
  const lean = withSharedEnv(pipeline, {});
  return pipeline.tasks.flatMap((step, i) =>
    withPathPrefix(["tasks", i], hostAccessOf(specOfStep(lean, step))),
  );
}

/** The pipeline with `env` in place of all the variables that its steps share, which are slow to copy into each. */
export function withSharedEnv(pipeline: PipelineSpec, env: Record<string, string>): PipelineSpec {
  return {
    ...pipeline,
    env,
    defaults: pipeline.defaults && { ...pipeline.defaults, env: undefined },
  };
}
