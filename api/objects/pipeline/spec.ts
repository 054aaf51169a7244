// A Pipeline's spec: its fields here, and beside them its rules, its schedule, and how steps become
// tasks.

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
  ...stepFields
} = taskFields;
const { dependsOn: _dependsOn, ...defaultFields } = stepFields;

const stepSchema = object(
  "A step: a name, and any field of a Task.",
  {
    name: named("Unique in the pipeline.", DNS_LABEL),
    displayName: string("What output calls it. Defaults to its name.", { maxLength: 253 }),
    matrix: keyedBy(
      "Makes one copy of the step for each combination of these variables.",
      VARIABLE_NAME,
      array("", argument(""), { minItems: 1 }),
    ),
    ...stepFields,
  },
  ["name"],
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
      "Bearer (the default) wants the token itself; HMAC, a SHA-256 signature of the body.",
      ["Bearer", "HMAC"],
    ),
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
    defaults: object("Fields for every step that does not set them itself.", defaultFields),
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
    suspend: boolean("Pauses the schedule."),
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
      `How many finished Runs to keep. Defaults to ${PIPELINE_DEFAULTS.keepRuns}.`,
      { minimum: 1 },
    ),
  },
  ["tasks"],
);

export type Step = Infer<typeof stepSchema>;
export type PipelineSpec = Infer<typeof pipelineSpecSchema>;

export function copiesOf(step: Step): number {
  return Object.values(step.matrix ?? {}).reduce((product, values) => product * values.length, 1);
}
