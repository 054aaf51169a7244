// A Pipeline's spec: its fields here, and beside them its rules, its schedule, and how steps become
// tasks.

import { conditionSchema } from "../../schema/condition.ts";
import { problemIf } from "../../schema/field-error.ts";
import { MAX_PIPELINE_TASKS } from "../../schema/limits.ts";
import {
  absolutePath,
  argument,
  DATA_KEY,
  DNS_LABEL,
  duration,
  keyedBy,
  named,
  VARIABLE_NAME,
} from "../../schema/scalars.ts";
import {
  array,
  boolean,
  enumOf,
  type Infer,
  integer,
  object,
  refine,
  string,
  transform,
  union,
} from "../../schema/schema.ts";
import { imageProblems } from "../task/container.ts";
import {
  buildStepSchema,
  deployStepSchema,
  gitSchema,
  refSchema,
  usesStepSchema,
} from "../task/job.ts";
import { hasPlaceholder } from "./placeholders.ts";
import { envSchema, variablesSchema } from "../task/env.ts";
import { taskFields } from "../task/spec.ts";
import { DEFAULT_TIME_ZONE } from "./schedule.ts";

export const PIPELINE_DEFAULTS = {
  workspacePath: "/workspace",
  keepRuns: 20,
  concurrencyPolicy: "Allow",
  signatureHeader: "X-Hub-Signature-256",
} as const;

const {
  variables: _variables,
  workspace: _workspace,
  frozenConfig: _frozenConfig,
  pinnedImages: _pinnedImages,
  preflight: _preflight,
  imageJob: _imageJob,
  job: _job,
  source: _source,
  undecided: _undecided,
  verdict: _verdict,
  ...stepFields
} = taskFields;
const { dependsOn: _dependsOn, ...defaultFields } = stepFields;

const shellSchema = enumOf(
  "Runs a string command so that it ends at the first failure: bash with -eo pipefail, or sh with -e.",
  ["bash", "sh"],
);

const stepSchema = object(
  "A step: a name, and any field of a Task.",
  {
    name: named("Unique in the pipeline.", DNS_LABEL),
    displayName: string("What output calls it. Defaults to its name.", { maxLength: 253 }),
    if: conditionSchema(
      "CEL over vars, tasks, run and source. If it is false, the step is skipped.",
    ),
    matrix: keyedBy(
      "Makes one copy of the step for each combination of these variables. Each is a list, or ${{ tasks.STEP.outputs.KEY }} for one in JSON.",
      VARIABLE_NAME,
      union("", argument(""), array("", argument(""), { minItems: 1 })),
    ),
    shell: shellSchema,
    build: buildStepSchema,
    deploy: deployStepSchema,
    uses: usesStepSchema,
    ...stepFields,
    image: refine(
      string(
        "The image to run, which may hold ${{ tasks.STEP.outputs.KEY }}. Without one, a step is a process on the host.",
      ),
      (image) => (hasPlaceholder(image) ? [] : imageProblems(image)),
    ),
  },
  ["name"],
);

const sourceSchema = object(
  "A git repository. One commit of it is the working folder of a Run's steps.",
  {
    git: gitSchema,
    ref: refSchema(
      "The branch or tag, unless a webhook names another. Defaults to the repository's HEAD.",
    ),
    secret: named(
      "A Secret with username and password, or with ssh-privatekey and known_hosts. It may also have ca.crt.",
    ),
    poll: duration("How often to look for a new commit, and start a Run for it.", 1000),
  },
  ["git"],
);

const webhookSchema = object(
  "Lets an authenticated POST to /hooks/NAMESPACE/NAME start a Run.",
  {
    secret: object(
      "Holds the token or the signing key.",
      { name: named("The Secret."), key: named("The key in it.", DATA_KEY) },
      ["name", "key"],
    ),
    auth: enumOf(
      "Bearer (the default) wants the token itself; HMAC, a SHA-256 signature of the body, as GitHub and Gitea send; GitLab, the token in X-Gitlab-Token.",
      ["Bearer", "HMAC", "GitLab"],
    ),
    if: conditionSchema("CEL over event and body. If it is false, the delivery is ignored."),
    signatureHeader: string(
      `Carries the signature. Defaults to ${PIPELINE_DEFAULTS.signatureHeader}.`,
    ),
    variables: keyedBy(
      "Variables, each with the field of the JSON body that fills it, such as head.sha.",
      VARIABLE_NAME,
      string(""),
    ),
  },
  ["secret"],
);

export const pipelineSpecSchema = object(
  "The steps, and when to run them.",
  {
    tasks: refine(
      array("The steps. Each starts as soon as its dependencies allow.", stepSchema, {
        minItems: 1,
      }),
      (steps) =>
        problemIf(
          steps.reduce((sum, step) => sum + copiesOf(step), 0) > MAX_PIPELINE_TASKS,
          [],
          "makes more than the limit of 5,000 tasks",
        ),
    ),
    finally: array(
      "Steps that run once the Run's result is known, even after a timeout or a stop.",
      stepSchema,
      { maxItems: 100 },
    ),
    source: sourceSchema,
    defaults: object("Fields for every step that does not set them itself.", {
      ...defaultFields,
      shell: shellSchema,
    }),
    variables: variablesSchema("Variables that a Run may override."),
    env: envSchema("Variables for every step, which a Run cannot override."),
    parallelism: integer("How many tasks run at once. 1 runs them in file order.", { minimum: 1 }),
    timeout: duration("How long a whole Run may take.", 1),
    workspace: union(
      "A folder that a Run's tasks share, which keeps them on one node.",
      boolean(""),
      object("", {
        path: absolutePath(
          `Where containers see it. Defaults to ${PIPELINE_DEFAULTS.workspacePath}.`,
        ),
      }),
    ),
    trigger: enumOf(
      "OnApply starts a Run when the spec changes. It is the default, unless there is a schedule.",
      ["OnApply", "Manual"],
    ),
    schedule: string("Five cron fields, a name such as @daily, or an interval such as 15m."),
    timeZone: string(
      `The schedule's time zone, such as Europe/Berlin. Defaults to ${DEFAULT_TIME_ZONE}.`,
    ),
    suspend: boolean("Pauses the schedule, and polling."),
    catchUp: duration(
      "How late a missed time may still start its Run. By default the latest one always does.",
    ),
    webhook: webhookSchema,
    concurrencyPolicy: transform(
      enumOf(
        `What a new Run does while another is going: Allow, Queue, Skip (or Forbid) or Replace. Defaults to ${PIPELINE_DEFAULTS.concurrencyPolicy}.`,
        ["Allow", "Queue", "Skip", "Forbid", "Replace"],
      ),
      (policy) => (policy === "Forbid" ? "Skip" : policy),
    ),
    keepRuns: integer(
      `How many finished Runs to keep, besides the last that failed. Defaults to ${PIPELINE_DEFAULTS.keepRuns}.`,
      { minimum: 1 },
    ),
  },
  ["tasks"],
);

export type Step = Infer<typeof stepSchema>;
export type PipelineSpec = Infer<typeof pipelineSpecSchema>;

/** A matrix that is still to be computed counts as one. */
export function copiesOf(step: Step): number {
  return Object.values(step.matrix ?? {}).reduce(
    (product, values) => product * (typeof values === "string" ? 1 : values.length),
    1,
  );
}

export function hasComputedMatrix(step: Step): boolean {
  return Object.values(step.matrix ?? {}).some((values) => typeof values === "string");
}
