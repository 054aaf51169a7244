// A small object can stand for a great deal: a matrix or `replicas` copies a spec, and a pipeline's
// shared fields go into every step. This works out how much, without making any of it.

import { mapValues } from "../../system/json.ts";
import { type JsonSize, sizeOfJson } from "../schema/limits.ts";
import { type FieldError, problemIf } from "../schema/field-error.ts";
import { copiesOf, type PipelineSpec } from "./pipeline/spec.ts";
import { dependenciesOf } from "./task/accessors.ts";
import type { TaskSpec } from "./task/spec.ts";
import type { Template } from "./template.ts";

export interface Expansion extends JsonSize {
  /** How many times one task waits for another. */
  waits: number;
}

export const MAX_EXPANSION: Expansion = { bytes: 64 * 2 ** 20, values: 1_000_000, waits: 500_000 };

/** What was stored before there was a limit goes on working up to this many times the limit. */
export const STORED_ALLOWANCE = 2;

const LIMITS: Record<keyof Expansion, string> = {
  bytes: "64 MiB",
  values: "1,000,000 fields and list items",
  waits: "500,000 dependencies",
};

const NOTHING: Expansion = { bytes: 0, values: 0, waits: 0 };

function plus(a: Expansion, b: Expansion, times: number = 1): Expansion {
  return {
    bytes: a.bytes + times * b.bytes,
    values: a.values + times * b.values,
    waits: a.waits + times * b.waits,
  };
}

function sized(value: unknown): Expansion {
  return { ...sizeOfJson(value), waits: 0 };
}

function containerCount({ initContainers = [], sidecars = [] }: TaskSpec): number {
  return 1 + initContainers.length + sidecars.length;
}

/** Of one task. Each of its containers gets its `variables`. */
export function expansionOfTask(spec: TaskSpec): Expansion {
  const waits = dependenciesOf(spec).reduce((sum, { copies = 1 }) => sum + copies, 0);
  return plus({ ...sized(spec), waits }, sized(spec.variables), containerCount(spec) - 1);
}

export function expansionOfReplicas(template: Template, replicas: number): Expansion {
  return plus(NOTHING, plus(expansionOfTask(template.spec), sized(template.metadata)), replicas);
}

/** Of one Run's tasks. */
export function expansionOfPipeline(
  pipeline: PipelineSpec,
  ofRun: Record<string, string> = {},
): Expansion {
  const { defaults = {}, env } = pipeline;
  const tasks = [...pipeline.tasks, ...(pipeline.finally ?? [])];
  const shared = plus(sized(defaults), sized(env));
  const variables = sized({ ...pipeline.variables, ...ofRun });
  const copies = new Map(tasks.map((step) => [step.name, copiesOf(step)]));
  let total = NOTHING;
  for (const step of tasks) {
    const { matrix = {}, ...fields } = step;
    const waits = dependenciesOf(step).reduce(
      (sum, { kind, name, copies: given = 1 }) =>
        sum + (kind === undefined ? (copies.get(name) ?? 1) : given),
      0,
    );
    const longest = mapValues(matrix, (values) =>
      [values].flat().reduce((a, b) => (b.length > a.length ? b : a), ""),
    );
    const containers = containerCount({
      initContainers: step.initContainers ?? defaults.initContainers,
      sidecars: step.sidecars ?? defaults.sidecars,
    });
    const one = plus(
      plus(shared, { ...sized(fields), waits }),
      plus(variables, sized(longest)),
      containers,
    );
    total = plus(total, one, copiesOf(step));
  }
  return total;
}

function problemsAbove(
  size: Expansion,
  allowed: (measure: keyof Expansion) => number,
): FieldError[] {
  return (["bytes", "values", "waits"] as const)
    .flatMap((measure) =>
      problemIf(
        size[measure] > allowed(measure),
        [],
        `expands past the limit of ${LIMITS[measure]} in all its tasks together`,
      ),
    )
    .slice(0, 1);
}

/** An object that was over the limit before may still be changed, and made smaller. */
export function expansionProblems(size: Expansion, before: Expansion | undefined): FieldError[] {
  return problemsAbove(size, (measure) => {
    const limit = MAX_EXPANSION[measure];
    const earlier = before?.[measure] ?? 0;
    return earlier > limit ? Math.max(earlier, STORED_ALLOWANCE * limit) : limit;
  });
}

/** For what is already stored: whether its tasks can be made without exhausting the server. */
export function storedExpansionProblems(size: Expansion): FieldError[] {
  return problemsAbove(size, (measure) => STORED_ALLOWANCE * MAX_EXPANSION[measure]);
}
