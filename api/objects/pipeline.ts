import { getOwn, sameJson } from "../../system/json.ts";
import { Multimap } from "../../system/multimap.ts";
import { MAX_UNFINISHED_RUNS, sizeOfJson } from "../schema/limits.ts";
import { problemIf, withPathPrefix } from "../schema/field-error.ts";
import { dnsLabel, time } from "../schema/scalars.ts";
import { count, type Infer, integer, array, object, string } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import {
  expansionOfPipeline,
  expansionProblems,
  MAX_EXPANSION,
  STORED_ALLOWANCE,
} from "./expansion.ts";
import { EDITABLE, onlyFor } from "./grants.ts";
import { controllerOf } from "./meta.ts";
import { stepProblems } from "./pipeline/rules.ts";
import { scheduleProblems } from "./pipeline/schedule.ts";
import { type PipelineSpec, pipelineSpecSchema } from "./pipeline/spec.ts";
import { stepsHostAccess, writtenStepsOf } from "./pipeline/steps.ts";
import { hasEnded, requestFields, type Run } from "./run.ts";

const requestSchema = object("", { number: count("The Run's number."), ...requestFields }, [
  "number",
  "trigger",
]);

export const Pipelines = define(
  {
    apiVersion: OUR_API,
    kind: "Pipeline",
    plural: "pipelines",
    namespaced: true,
    description: "Steps that depend on each other. Each time it is triggered makes a Run.",
    fields: {
      spec: pipelineSpecSchema,
      status: object("Its Runs so far.", {
        observedGeneration: integer("The generation that this status is about."),
        runs: count("How many Runs it has been asked for."),
        requests: array("Runs that have been asked for and not yet made.", requestSchema),
        lastRun: string("Its newest Run."),
        lastPhase: string("The phase of that Run."),
        scheduledUpTo: time("Due times up to this one have been dealt with."),
        nextRunAt: time("When the schedule is next due."),
        polledCommit: string("The commit that polling last dealt with."),
        deliveries: array(
          "The ids of the latest webhook deliveries that started a Run.",
          string(""),
        ),
        message: string("Why a Run could not be made."),
      }),
    },
    required: ["spec"],
  },
  {
    grants: [
      ...EDITABLE,
      { role: "edit", verbs: ["create"], subresource: "start" },
      onlyFor("edit", "objects"),
    ],
    asksForLess: ({ spec }, old) => sameJson(spec, { ...old.spec, suspend: true }),
    shortNames: ["pl"],
    categories: ["all"],
    // Leaves room for a Run's number within a label's 63 characters.
    nameRule: dnsLabel(52),
    columns: [
      { name: "Tasks", cell: ({ spec }) => spec.tasks.length },
      { name: "Schedule", cell: ({ spec }) => (spec.suspend ? "suspended" : spec.schedule) },
      { name: "Last run", cell: ({ status }) => status.lastRun },
      { name: "Phase", cell: ({ status }) => status.lastPhase },
      { name: "Next run", wide: true, cell: ({ status }) => status.nextRunAt },
    ],
    validate: ({ spec }, old) => {
      const tooLarge = expansionProblems(
        expansionOfPipeline(spec),
        old && expansionOfPipeline(old.spec),
      );
      return withPathPrefix(
        ["spec"],
        [
          ...(tooLarge.length > 0 ? tooLarge : stepProblems(spec)),
          ...scheduleProblems(spec),
          ...problemIf(
            spec.catchUp !== undefined && spec.schedule === undefined,
            ["catchUp"],
            "has no meaning without a schedule",
          ),
        ],
      );
    },
    hostAccess: ({ spec }) => withPathPrefix(["spec"], stepsHostAccess(spec)),
  },
);

export type Pipeline = TypeOf<typeof Pipelines>;
export type RunRequest = Infer<typeof requestSchema>;

export function startsOnApply(spec: PipelineSpec): boolean {
  return (spec.trigger ?? (spec.schedule === undefined ? "OnApply" : "Manual")) === "OnApply";
}

export function runName(pipeline: Pipeline, number: number): string {
  return `${pipeline.metadata.name}-${number}`;
}

/** A Pipeline's Runs are those that it owns, and those that an earlier one of its name left as orphans. */
export function isRunOf(pipeline: Pipeline, run: Run): boolean {
  const { name, uid } = pipeline.metadata;
  return run.spec.pipeline === name && (controllerOf(run)?.uid ?? uid) === uid;
}

/**
 * Asks for a Run by recording it in the status, so that its number is taken in the same write as
 * whatever triggered it. `concurrencyPolicy: Skip` or a full queue can turn it down.
 */
export function withRequest(
  pipeline: Pipeline,
  runs: readonly Run[],
  request: Omit<RunRequest, "number">,
): Pipeline | "skip" | "full" {
  const { spec, status } = pipeline;
  const requests = status.requests ?? [];
  const going = [...requests, ...runs.filter((run) => !hasEnded(run)).map((run) => run.spec)];
  const isOnItsRef = ({ source }: Pick<RunRequest, "source">): boolean =>
    refNameOf(spec, source) === refNameOf(spec, request.source);
  if (spec.concurrencyPolicy === "Skip" && going.some(isOnItsRef)) return "skip";
  const unfinished = going.length;
  // A change to the spec always gets its Run, since nobody is there to ask again.
  if (unfinished > 0 && request.trigger !== "Apply" && unfinished >= mostUnfinishedRuns(spec)) {
    return "full";
  }
  const number = runs.reduce((most, run) => Math.max(most, run.spec.number), status.runs ?? 0) + 1;
  return {
    ...pipeline,
    status: { ...status, runs: number, requests: [...requests, { number, ...request }] },
  };
}

/** The branch or tag that a Run is of. One that names neither is of the pipeline's own. */
export function refNameOf(
  { source: own }: PipelineSpec,
  source: Run["spec"]["source"],
): string | undefined {
  return (source ? source.ref : own?.ref)?.replace(/^refs\/(heads|tags)\//, "");
}

/** The Runs, made or asked for, of a branch or tag, oldest first. */
export function runsOnRef(
  { spec, status }: Pipeline,
  runs: readonly Run[],
  ref: string | undefined,
): (Pick<Run["spec"], "trigger" | "source"> & { commit: string | undefined; run?: Run })[] {
  const all = [
    ...runs.map((run) => ({
      ...run.spec,
      commit: run.status.commit ?? run.spec.source?.commit,
      run,
    })),
    ...(status.requests ?? []).map((request) => ({ ...request, commit: request.source?.commit })),
  ];
  // Without a ref of its own, the pipeline's is the repository's default branch, which may be any.
  const isOnRef = ({ source }: Pick<RunRequest, "source">): boolean =>
    (source ?? spec.source?.ref) === undefined ||
    refNameOf(spec, source) === refNameOf(spec, { ref });
  return all.filter(isOnRef).toSorted((a, b) => a.number - b.number);
}

/** A Run that is queued holds only its snapshot. One that has started holds its tasks. */
function mostUnfinishedRuns(spec: PipelineSpec): number {
  const { bytes, values } =
    spec.concurrencyPolicy === "Queue" ? sizeOfJson(spec) : expansionOfPipeline(spec);
  const fitting =
    STORED_ALLOWANCE * Math.min(MAX_EXPANSION.bytes / bytes, MAX_EXPANSION.values / values);
  return Math.max(2, Math.min(MAX_UNFINISHED_RUNS, Math.floor(fitting)));
}

export function describeFullQueue({ metadata, spec }: Pipeline): string {
  return `pipeline ${metadata.name} is at its limit of ${mostUnfinishedRuns(spec)} unfinished Runs; wait for one to end, or stop some`;
}

/** A warning for each of a Run's variables that some step will not see. */
export function overriddenVariables(
  spec: PipelineSpec,
  variables: Record<string, string>,
): string[] {
  const overriders = new Multimap<string, string>();
  for (const { step } of writtenStepsOf(spec)) {
    for (const name of Object.keys({ ...step.env, ...step.matrix })) {
      overriders.add(name, step.name);
    }
  }
  return Object.keys(variables).flatMap((name) => {
    if (getOwn(spec.env, name) !== undefined) {
      return [`variable ${name} is overridden by the pipeline's env`];
    }
    if (getOwn(spec.defaults?.env, name) !== undefined) {
      return [`variable ${name} is overridden by the pipeline's defaults`];
    }
    const steps = Array.from(overriders.get(name)).slice(0, 5);
    return steps.length === 0 ? [] : [`variable ${name} is overridden in ${steps.join(", ")}`];
  });
}
