import { type FieldError, problemIf, withPathPrefix } from "../schema/field-error.ts";
import { duration, intOrString, time } from "../schema/scalars.ts";
import {
  array,
  boolean,
  count,
  described,
  enumOf,
  type Infer,
  integer,
  map,
  number,
  object,
  refine,
  string,
} from "../schema/schema.ts";
import { annotationsSchema, type ApiObject, conditionSchema, labelsSchema } from "./meta.ts";
import { detailsSchema } from "./reasons.ts";
import { pinsSchema } from "./task/images.ts";
import { specProblems, stepOnlyProblems } from "./task/rules.ts";
import { taskFields, type TaskSpec } from "./task/spec.ts";

// What Deployments and DaemonSets have in common.

const {
  frozenConfig: _frozenConfig,
  workspace: _workspace,
  approval: _approval,
  preflight: _preflight,
  imageJob: _imageJob,
  job: _job,
  source: _source,
  undecided: _undecided,
  verdict: _verdict,
  ...templateFields
} = taskFields;

export { templateFields };

const templateSchema = object(
  "What each of its tasks is made from.",
  {
    metadata: object("Given to each task.", {
      labels: labelsSchema,
      annotations: annotationsSchema,
    }),
    spec: object("A Task's spec. restartPolicy defaults to Always.", templateFields),
  },
  ["spec"],
);

export type Template = Infer<typeof templateSchema>;

export function specOfTemplate({ spec }: Template): TaskSpec {
  return { restartPolicy: spec.retries === undefined ? "Always" : "OnFailure", ...spec };
}

export function templateProblems(template: Template): FieldError[] {
  const spec = specOfTemplate(template);
  return withPathPrefix(
    ["spec", "template", "spec"],
    [...specProblems(spec), ...stepOnlyProblems(spec)],
  );
}

export function amountSchema(description: string): ReturnType<typeof intOrString> {
  return refine(intOrString(description), (value) =>
    problemIf(
      !/^\d+%?$/.test(String(value)),
      [],
      "must be a count or a percentage, such as 1 or 25%",
    ),
  );
}

/** A count, or a percentage of `total`. */
export function amountOf(
  amount: number | string,
  total: number,
  round: (value: number) => number,
): number {
  return String(amount).endsWith("%")
    ? round((Number.parseInt(String(amount), 10) * total) / 100)
    : Number(amount);
}

const revisionSchema = object(
  "A template, with the config that it was started with.",
  {
    number: count("Its place in the history."),
    hash: string("Names it in the label orchctl.dev/revision."),
    template: templateSchema,
    frozenConfig: map("The copies of its Secrets and ConfigMaps.", string("")),
    images: described("The exact images that its first task ran, and so all of them.", pinsSchema),
    cause: string("What made it."),
    isReturn: boolean("Set if it was returned to, so that its tasks wait for no one-shot."),
    outcome: enumOf("Absent while it has neither.", ["Succeeded", "Failed"]),
    createdAt: time("When it was first rolled out."),
  },
  ["number", "hash", "template"],
);

export type Revision = Infer<typeof revisionSchema>;

export const DEFAULT_PROGRESS_DEADLINE = "10m";
export const DEFAULT_MIN_UPTIME_SECONDS = 1;

export const rolloutSpecFields = {
  template: templateSchema,
  progressDeadline: duration(
    `How long a rollout may go without progress before it is rolled back. Defaults to ${DEFAULT_PROGRESS_DEADLINE}.`,
    1,
  ),
  minUptimeSeconds: number(
    `How long a new task with no health check must stay up before it counts. Defaults to ${DEFAULT_MIN_UPTIME_SECONDS}. If set, Services also prefer older tasks until then.`,
    { minimum: 0 },
  ),
  imageHealthcheck: boolean("Sets imageHealthcheck on its new tasks. Changing it replaces none."),
};

export const rolloutStatusFields = {
  phase: enumOf("Where its latest change stands.", [
    "Progressing",
    "Ready",
    "RolledBack",
    "Stalled",
  ]),
  message: string("Why, for people."),
  details: detailsSchema,
  desiredReplicas: count("How many tasks it should have."),
  replicas: count("How many tasks it has."),
  startedReplicas: count("How many have started, ready or not."),
  readyReplicas: count("How many are ready."),
  updatedReplicas: count("How many are of the current revision."),
  revision: string("The hash of the revision that it is rolling out or running."),
  revisions: array("The last revisions, oldest first.", revisionSchema),
  override: object(
    "Set while it runs an earlier revision in place of what its spec and config ask for.",
    {
      hash: string("The revision that runs."),
      insteadOf: string("The revision that is asked for."),
      failure: string("Why that one was rolled back, if it was."),
    },
    ["hash", "insteadOf"],
  ),
  observedConfig: map(
    "The versions of the Secrets and ConfigMaps that this status is about.",
    string(""),
  ),
  observedUndo: string("The last undo request that was acted on."),
  observedRelease: string("The Release whose change this status is about."),
  conditions: array(
    "Available, Progressing and, if a writer forces it, StopsFirst.",
    conditionSchema,
  ),
  observedGeneration: integer("The generation that this status is about."),
};

/** Changes whenever a Secret's or ConfigMap's data does, and says nothing about that data. */
export function configVersion({ metadata }: ApiObject): string {
  return `${metadata.uid}/${metadata.generation}`;
}
