import { findCycle } from "../../objects/cycles.ts";
import { refInNamespace } from "../../objects/meta.ts";
import { type Pipeline, Pipelines } from "../../objects/pipeline.ts";
import type { PipelineSpec, Step } from "../../objects/pipeline/spec.ts";
import { pipelinesUsedBy, writtenStepsOf } from "../../objects/pipeline/steps.ts";
import { edits } from "../../objects/task/job.ts";
import type { FieldError } from "../../schema/field-error.ts";
import { ApiError } from "../../wire/status.ts";
import { EDIT, rightLacked, rulesOfRole } from "../access/roles.ts";
import type { Core } from "../core.ts";
import { describeAction } from "../target.ts";
import type { Admission } from "./write.ts";

export function hasEditingStep(spec: PipelineSpec): boolean {
  return writtenStepsOf(spec).some(({ step }) => edits(step));
}

/** Such a step acts with the role `edit`, so writing one must not be a way to gain that. */
export function checkMayEdit(
  { cache }: Core,
  { object, writer: { user } }: Pick<Admission, "object" | "writer">,
): void {
  const { namespace } = object.metadata;
  const lacked = rightLacked(cache, user, rulesOfRole(cache, EDIT, namespace) ?? [], namespace);
  if (lacked === undefined) return;
  throw new ApiError(
    "Forbidden",
    `a step that builds, deploys or uses a pipeline acts with the role edit, and "${user.name}" may not ${describeAction(lacked)}`,
  );
}

export function usesProblems({ cache }: Core, pipeline: Pipeline): FieldError[] {
  const { name } = pipeline.metadata;
  const specOf = (each: string): PipelineSpec | undefined =>
    each === name ? pipeline.spec : cache.get(Pipelines, refInNamespace(pipeline, each))?.spec;
  const cycle = findCycle([name], (each) => {
    const spec = specOf(each);
    return spec === undefined ? [] : pipelinesUsedBy(spec);
  });
  if (cycle === undefined) return lockProblems(pipeline, specOf);
  const { path = [] } =
    writtenStepsOf(pipeline.spec).find(({ step }) => cycle.includes(step.uses?.pipeline ?? "")) ??
    {};
  const names = [...new Set(cycle), cycle[0]];
  return [
    {
      path: ["spec", ...path, "uses"],
      message: `pipelines use each other in a cycle: ${names.join(" -> ")}`,
    },
  ];
}

/** A child Run would wait for ever for a lock that the step which started it holds, or a service step does. */
function lockProblems(
  { spec }: Pipeline,
  specOf: (name: string) => PipelineSpec | undefined,
): FieldError[] {
  const lockOf = (of: PipelineSpec, step: Step): string | undefined =>
    step.lock ?? of.defaults?.lock;
  return writtenStepsOf(spec).flatMap(({ step, path }) => {
    const lock = lockOf(spec, step);
    if (lock === undefined) return [];
    const below = new Set(
      step.restartPolicy === "Always" ? pipelinesUsedBy(spec) : step.uses && [step.uses.pipeline],
    );
    for (const name of below) {
      const child = specOf(name);
      if (child === undefined) continue;
      if (writtenStepsOf(child).some((each) => lockOf(child, each.step) === lock)) {
        const message = `is also taken by a step of pipeline ${name}, which would wait for this one for ever`;
        return [{ path: ["spec", ...path, "lock"], message }];
      }
      for (const used of pipelinesUsedBy(child)) below.add(used);
    }
    return [];
  });
}
