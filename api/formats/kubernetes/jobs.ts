import { Pipelines } from "../../objects/pipeline.ts";
import type { PipelineSpec } from "../../objects/pipeline/spec.ts";
import { metadataSchema } from "../../objects/meta.ts";
import { Tasks } from "../../objects/task.ts";
import { MAX_OBJECT_BYTES, MAX_PIPELINE_TASKS } from "../../schema/limits.ts";
import {
  enumOf,
  count,
  boolean,
  type Infer,
  integer,
  object,
  string,
} from "../../schema/schema.ts";
import { DNS_LABEL } from "../../schema/scalars.ts";
import { sameSchemaFor, ignored } from "../unsupported.ts";
import type { Written } from "../field-location.ts";
import { converter, type Conversion, type Owner } from "./converter.ts";
import { labelsAndAnnotations } from "./exported.ts";
import { type ConvertedPod, convertPod, seconds } from "./pod.ts";
import { podTemplateSchema } from "./pod-schema.ts";
import { selectorSchema } from "./workloads.ts";

const copies = integer("", { minimum: 1, maximum: MAX_PIPELINE_TASKS });

const jobSchema = object(
  "",
  {
    template: podTemplateSchema,
    completions: copies,
    parallelism: copies,
    completionMode: enumOf("", ["NonIndexed", "Indexed"]),
    backoffLimit: count(""),
    backoffLimitPerIndex: count(""),
    activeDeadlineSeconds: integer("", { minimum: 1 }),
    suspend: boolean(""),
    selector: selectorSchema,
    manualSelector: boolean(""),
    podReplacementPolicy: enumOf("", ["TerminatingOrFailed", "Failed"]),
    ttlSecondsAfterFinished: ignored("it stays until it is deleted"),
    ...sameSchemaFor(
      "podFailurePolicy successPolicy maxFailedIndexes",
      ignored("every task has to succeed within its retries"),
    ),
    managedBy: ignored("orchctl runs it", "kubernetes.io/job-controller"),
  },
  ["template"],
);

type Job = Infer<typeof jobSchema>;

const INDEX_KEY = "batch.kubernetes.io/job-completion-index";

/** The pod of a Job or, in an indexed one, of one index. */
function podOf(
  { value: job, location }: Written<Job>,
  { name, dataKeys }: Owner,
  index?: number,
): ConvertedPod {
  const here = location.at("template", "spec");
  if (job.template.spec.restartPolicy === "Always") {
    throw here.at("restartPolicy").refusal("must be Never or OnFailure in a Job");
  }
  const indexed = index !== undefined && {
    variables: { JOB_COMPLETION_INDEX: `${index}` },
    fields: {
      [`metadata.annotations['${INDEX_KEY}']`]: [`${index}`],
      [`metadata.labels['${INDEX_KEY}']`]: [`${index}`],
    },
  };
  const { spec, locate } = convertPod(
    { value: { restartPolicy: "Never", ...job.template.spec }, location: here },
    { dataKeys, ...indexed },
  );
  // Either policy means trying again up to the limit: they differ only in reusing the pod.
  const retries = job.backoffLimitPerIndex ?? job.backoffLimit ?? 6;
  const numbered = indexed && DNS_LABEL.allows(`${name}-${index}`) ? `${name}-${index}` : undefined;
  return {
    spec: { ...spec, restartPolicy: undefined, retries, hostname: spec.hostname ?? numbered },
    locate,
  };
}

function pipelineOf(written: Written<Job>, owner: Owner, more: Partial<PipelineSpec>): Conversion {
  const { value: job, location } = written;
  const { parallelism = 1, completions = parallelism, template } = job;
  const indexed = job.completionMode === "Indexed";
  for (const [field, value] of Object.entries(labelsAndAnnotations(template.metadata))) {
    if (Object.keys(value ?? {}).some((key) => !key.endsWith("job-name"))) {
      location
        .at("template", "metadata", field)
        .warn("is not honoured: a Run's tasks have only orchctl's own");
    }
  }
  if (completions > 1 && job.backoffLimit && job.backoffLimitPerIndex === undefined) {
    location.at("backoffLimit").warn("counts the failures of each completion, not of all together");
  }

  const pod = podOf(written, owner, indexed ? 0 : undefined);
  if (indexed && JSON.stringify(pod.spec).length * completions > MAX_OBJECT_BYTES) {
    throw location
      .at("completions")
      .refusal("makes a Pipeline over the limit of 1 MiB for an object");
  }
  const indexes = Array.from({ length: completions }, (_, i) => i);
  const matrix = completions > 1 ? { ORCH_COMPLETION: indexes.map(String) } : undefined;
  const tasks = indexed
    ? indexes.map((i) => ({ name: `${i}`, ...podOf(written, owner, i).spec }))
    : [{ name: template.spec.containers[0]?.name, matrix, ...pod.spec }];
  const spec = {
    ...more,
    parallelism: completions > parallelism ? parallelism : undefined,
    timeout: seconds(job.activeDeadlineSeconds),
    tasks,
  };
  return { kind: Pipelines, spec, pod: { ...pod, at: ["tasks", "*"] } };
}

/** A Task, unless it needs what only a Pipeline has: copies, one deadline for all attempts, or a later start. */
export const fromJob = converter(jobSchema, (written, owner) => {
  const {
    parallelism,
    completions = parallelism ?? 1,
    completionMode,
    activeDeadlineSeconds,
    suspend,
  } = written.value;
  if (completions > 1 || completionMode === "Indexed" || activeDeadlineSeconds || suspend) {
    return pipelineOf(written, owner, { trigger: suspend ? "Manual" : undefined });
  }
  const pod = podOf(written, owner);
  const metadata = labelsAndAnnotations(written.value.template.metadata);
  return { kind: Tasks, spec: pod.spec, pod: { ...pod, at: [] }, metadata };
});

const cronJobSchema = object(
  "",
  {
    schedule: string(""),
    timeZone: string(""),
    suspend: boolean(""),
    concurrencyPolicy: enumOf("", ["Allow", "Forbid", "Replace"]),
    startingDeadlineSeconds: count(""),
    successfulJobsHistoryLimit: count(""),
    failedJobsHistoryLimit: count(""),
    jobTemplate: object("", { metadata: metadataSchema, spec: jobSchema }, ["spec"]),
  },
  ["schedule", "jobTemplate"],
);

export const fromCronJob = converter(cronJobSchema, ({ value: cron, location }, owner) => {
  const { successfulJobsHistoryLimit = 3, failedJobsHistoryLimit = 1, jobTemplate } = cron;
  const [prefix = "", zone] = /^(?:CRON_)?TZ=(\S+) +/.exec(cron.schedule) ?? [];
  const { labels, annotations } = labelsAndAnnotations(jobTemplate.metadata);
  if (labels ?? annotations) {
    location
      .at("jobTemplate", "metadata")
      .warn("is not honoured: a Run has only orchctl's own labels");
  }
  return pipelineOf(
    { value: jobTemplate.spec, location: location.at("jobTemplate", "spec") },
    owner,
    {
      schedule: cron.schedule.slice(prefix.length).replaceAll("?", "*"),
      timeZone: cron.timeZone ?? zone,
      suspend: cron.suspend || jobTemplate.spec.suspend,
      concurrencyPolicy: cron.concurrencyPolicy === "Forbid" ? "Skip" : cron.concurrencyPolicy,
      catchUp: seconds(cron.startingDeadlineSeconds),
      keepRuns: Math.max(1, successfulJobsHistoryLimit + failedJobsHistoryLimit),
    },
  );
});
