import { type FieldError, type Path, problemIf, withPathPrefix } from "../../schema/field-error.ts";
import { dependenciesOf } from "../task/accessors.ts";
import {
  edits,
  isLocalRepository,
  JOB_SECRET_PREFIX,
  SOURCE_STEP,
  SourceArtifact,
} from "../task/job.ts";
import { hostAccessOf } from "../task/rules.ts";
import type { TaskSpec } from "../task/spec.ts";
import { JOB_FIELDS } from "../task/step-rules.ts";
import { copiesOf, type PipelineSpec, type Step } from "./spec.ts";

const SHELLS = { bash: ["bash", "-eo", "pipefail", "-c"], sh: ["sh", "-e", "-c"] };

/** Time for a stopped job's Release to be asked to go back, or its child Run to end. */
const JOB_GRACE_SECONDS = 60;

export interface WrittenStep {
  step: Step;
  path: Path;
  isFinal: boolean;
}

/** The steps that its author wrote, with the `finally` ones last. */
export function writtenStepsOf(pipeline: PipelineSpec): WrittenStep[] {
  return (["tasks", "finally"] as const).flatMap((list) =>
    (pipeline[list] ?? []).map((step, i) => ({
      step,
      path: [list, i],
      isFinal: list === "finally",
    })),
  );
}

/** A step with the pipeline's `defaults` and `env` applied. Only `env` is merged key by key. */
export function specOfStep(pipeline: PipelineSpec, step: Step): TaskSpec {
  const { shell: usualShell, ...defaults } = pipeline.defaults ?? {};
  const {
    name: _name,
    displayName: _displayName,
    matrix: _matrix,
    if: _if,
    shell = usualShell,
    build,
    deploy,
    uses,
    ...fields
  } = step;
  const merged = { ...pipeline.env, ...defaults.env, ...step.env };
  const env = Object.keys(merged).length > 0 ? merged : undefined;
  if (edits(step)) {
    const spec = {
      terminationGracePeriodSeconds: JOB_GRACE_SECONDS,
      ...jobFieldsOf(defaults),
      ...fields,
      env,
    };
    const ofDeploy = deploy?.envFrom?.map((each) => ({
      ...each,
      prefix: JOB_SECRET_PREFIX + (each.prefix ?? ""),
    }));
    const envFrom = ofDeploy ? [...(spec.envFrom ?? []), ...ofDeploy] : spec.envFrom;
    return { ...spec, envFrom, job: { build, deploy, uses }, injectApiToken: true };
  }
  // A default image does not turn a bare approval into a container.
  const runs = step.image ?? step.command ?? step.args ?? defaults.command ?? defaults.args;
  if (step.approval === true && runs === undefined) return fields;
  return underShell({ ...defaults, ...fields, env }, shell);
}

function jobFieldsOf(spec: TaskSpec): TaskSpec {
  return Object.fromEntries(
    Object.entries(spec).filter(([field]) => JOB_FIELDS.some((each) => each === field)),
  );
}

function underShell(spec: TaskSpec, shell: Step["shell"]): TaskSpec {
  const { command, expandArgs } = spec;
  if (shell === undefined || typeof command !== "string") return spec;
  const script = expandArgs ? command.replaceAll("$", "$$$$") : command;
  // The last word is the script's $0.
  return { ...spec, command: [...SHELLS[shell], script, shell] };
}

/** The task that checks a pipeline's source out. It is placed as the pipeline's `defaults` say. */
export function checkoutSpecOf(
  pipeline: PipelineSpec,
  wanted: { ref?: string; commit?: string; resolveOnly?: boolean } = {},
): TaskSpec | undefined {
  if (pipeline.source === undefined) return undefined;
  const { git, ref, secret } = pipeline.source;
  const { nodeName, nodeSelector, nodeRequirements, tolerations, inputs } = pipeline.defaults ?? {};
  const isListed = inputs !== undefined || writtenStepsOf(pipeline).some(({ step }) => step.inputs);
  const artifacts = [SourceArtifact.files, ...(isListed ? [SourceArtifact.listing] : [])];
  return {
    job: { checkout: { git, ...(wanted.commit === undefined && { ref }), ...wanted } },
    envFrom:
      secret === undefined
        ? undefined
        : [{ secretRef: { name: secret }, prefix: JOB_SECRET_PREFIX }],
    artifacts: wanted.resolveOnly ? undefined : artifacts.map((name) => ({ name, path: name })),
    timeout: wanted.resolveOnly ? "1m" : "30m",
    onNodeLoss: "Replace",
    nodeName,
    nodeSelector,
    nodeRequirements,
    tolerations,
  };
}

/** The checkout as a step, for what treats all steps alike. */
export function sourceStepOf({ source }: PipelineSpec): Step[] {
  return source === undefined ? [] : [{ name: SOURCE_STEP }];
}

/** The steps that a step waits for. A dependency with a `kind` is outside the pipeline. */
export function stepsBefore(step: Step): string[] {
  return dependenciesOf(step)
    .filter(({ kind }) => kind === undefined)
    .map(({ name }) => name);
}

/** Every combination of a matrix's values, with the last variable changing fastest. */
export function combinationsOf(step: Step): Record<string, string>[] {
  const variables = Object.entries(step.matrix ?? {}).map(
    ([name, values]) => [name, [values].flat()] as const,
  );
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
  return [
    ...problemIf(
      isLocalRepository(pipeline.source?.git ?? ""),
      ["source", "git"],
      "reads a repository on the node",
    ),
    ...writtenStepsOf(pipeline).flatMap(({ step, path }) =>
      withPathPrefix(path, hostAccessOf(specOfStep(lean, step))),
    ),
  ];
}

/** The pipeline with `env` in place of all the variables that its steps share, which are slow to copy into each. */
export function withSharedEnv(pipeline: PipelineSpec, env: Record<string, string>): PipelineSpec {
  return {
    ...pipeline,
    env,
    defaults: pipeline.defaults && { ...pipeline.defaults, env: undefined },
  };
}

/** The names of the Pipelines that its steps run. */
export function pipelinesUsedBy(pipeline: PipelineSpec): string[] {
  return writtenStepsOf(pipeline).flatMap(({ step }) => step.uses?.pipeline ?? []);
}
