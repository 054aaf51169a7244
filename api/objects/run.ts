import { sameJson } from "../../system/json.ts";
import { problemIf, withPathPrefix } from "../schema/field-error.ts";
import { dnsLabel, named, time } from "../schema/scalars.ts";
import { enumOf, count, described, integer, object, string } from "../schema/schema.ts";
import { formatDuration } from "../schema/units.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { onlyFor, VIEWABLE, WRITE } from "./grants.ts";
import { runProblems } from "./pipeline/rules.ts";
import { pipelineSpecSchema } from "./pipeline/spec.ts";
import { stepsHostAccess } from "./pipeline/steps.ts";
import { isCurrent } from "./task.ts";
import { variablesSchema } from "./task/env.ts";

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
          trigger: string("What started it."),
          variables: variablesSchema("Overrides the pipeline's variables."),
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
          startedAt: time("When it started, or was last retried."),
          finishedAt: time("When it ended."),
          total: count("How many tasks it has."),
          completed: count("How many have completed."),
          failed: count("How many have failed."),
          skipped: count("How many were skipped."),
          stopped: count("How many were stopped."),
          observedGeneration: integer("The generation that this status is about."),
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
