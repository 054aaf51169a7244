import { sameJson } from "../../system/json.ts";
import { problemIf, withPathPrefix } from "../schema/field-error.ts";
import { dnsLabel, named, time } from "../schema/scalars.ts";
import {
  array,
  boolean,
  enumOf,
  count,
  described,
  integer,
  object,
  string,
} from "../schema/schema.ts";
import { formatDuration } from "../schema/units.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { onlyFor, VIEWABLE, WRITE } from "./grants.ts";
import { conditionSchema } from "./meta.ts";
import { runProblems } from "./pipeline/rules.ts";
import { pipelineSpecSchema } from "./pipeline/spec.ts";
import { stepsHostAccess } from "./pipeline/steps.ts";
import { isCurrent } from "./task.ts";
import { variablesSchema } from "./task/env.ts";
import { commitSchema, refSchema } from "./task/job.ts";
import { Annotation } from "./well-known.ts";

/** What is said of a Run when it is asked for. */
export const requestFields = {
  trigger: string("What started it."),
  variables: variablesSchema("Overrides the pipeline's variables."),
  source: object("What it checks out, in place of the pipeline's own ref.", {
    ref: refSchema("The branch or tag."),
    commit: commitSchema,
    before: described("For a push, the commit that the ref had until then.", commitSchema),
  }),
  noReuse: boolean("Its steps run even if there are results to reuse."),
  parent: object(
    "The task of another Run that uses this one.",
    { name: named("Its name."), uid: string("Its UID.") },
    ["name", "uid"],
  ),
};

export const Runs = define(
  {
    apiVersion: OUR_API,
    kind: "Run",
    plural: "runs",
    namespaced: true,
    description: "One execution of a Pipeline.",
    fields: {
      spec: object(
        "What it runs. This cannot be changed.",
        {
          pipeline: named("The Pipeline's name.", dnsLabel(52)),
          number: count("Its place among the Pipeline's Runs."),
          ...requestFields,
          snapshot: described("The Pipeline's spec when the Run was made.", pipelineSpecSchema),
        },
        ["pipeline", "number", "snapshot"],
      ),
      status: object(
        "How far it has come.",
        {
          phase: enumOf("Pending and Running, then one of the others.", [
            "Pending",
            "Running",
            "Completed",
            "Failed",
            "Stopped",
          ]),
          reason: string("Why it is in this phase, in one word."),
          message: string("Why it is in this phase, for people."),
          result: enumOf("How it is going to end, once only its finally steps are left.", [
            "Completed",
            "Failed",
            "Stopped",
          ]),
          commit: string("The commit of its source."),
          startedAt: time("When it started, or was last retried."),
          finishedAt: time("When it ended."),
          total: count("How many tasks it has."),
          completed: count("How many have completed."),
          failed: count("How many have failed."),
          skipped: count("How many were skipped."),
          stopped: count("How many were stopped."),
          observedGeneration: integer("The generation that this status is about."),
          conditions: array("Complete, once it has completed.", conditionSchema),
        },
        ["phase"],
      ),
    },
    required: ["spec"],
  },
  {
    grants: [
      ...VIEWABLE,
      { role: "edit", verbs: WRITE.filter((verb) => verb !== "create") },
      onlyFor("edit", "objects"),
    ],
    categories: ["all"],
    nameRule: dnsLabel(63),
    selectable: ["status.phase"],
    initialStatus: { phase: "Pending" },
    columns: [
      { name: "Phase", cell: ({ status }) => status.phase },
      {
        name: "Completed",
        cell: ({ status }) =>
          status.total === undefined ? "" : `${status.completed ?? 0}/${status.total}`,
      },
      {
        name: "Duration",
        cell: ({ status: { startedAt, finishedAt } }, now) =>
          startedAt &&
          formatDuration((finishedAt ? Date.parse(finishedAt) : now) - Date.parse(startedAt)),
      },
      { name: "Trigger", cell: ({ spec }) => spec.trigger },
      { name: "Commit", wide: true, cell: ({ status }) => status.commit?.slice(0, 12) },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    validate: ({ spec }, old) =>
      old === undefined
        ? withPathPrefix(["spec", "snapshot"], runProblems(spec.snapshot, spec.variables))
        : problemIf(!sameJson(spec, old.spec), ["spec"], "cannot be changed"),
    hostAccess: ({ spec }) => withPathPrefix(["spec", "snapshot"], stepsHostAccess(spec.snapshot)),
  },
);

export type Run = TypeOf<typeof Runs>;

/** Whether it has ended, and has not been asked to try again. */
export function hasEnded(run: Run): boolean {
  return isCurrent(run) && run.status.phase !== "Pending" && run.status.phase !== "Running";
}

export function skipsFinally({ metadata }: Run): boolean {
  return metadata.annotations?.[Annotation.skipFinally] === String(metadata.generation);
}

/** The merge patch that stops a Run together with its finally steps. */
export function skipFinallyPatch({ metadata }: Run): object {
  const generation = String(metadata.generation);
  const annotations = { [Annotation.stop]: generation, [Annotation.skipFinally]: generation };
  return { metadata: { uid: metadata.uid, annotations } };
}

/** The start of the token with which a step retries its child Run. */
export const BY_PARENT = "parent ";

/** False once a user has retried it by itself. */
export function isRunByParent({ metadata }: Run): boolean {
  return metadata.annotations?.[Annotation.restart]?.startsWith(BY_PARENT) ?? true;
}
