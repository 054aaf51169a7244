import { isDeleting, type Ref } from "../../objects/meta.ts";
import {
  describeFullQueue,
  isRunOf,
  overriddenVariables,
  type Pipeline,
  Pipelines,
  runName,
  type RunRequest,
  withRequest,
} from "../../objects/pipeline.ts";
import { runProblems } from "../../objects/pipeline/rules.ts";
import { requestFields, type Run, Runs } from "../../objects/run.ts";
import { phaseOf, Tasks } from "../../objects/task.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import { MAX_OUTPUT_BYTES } from "../../schema/limits.ts";
import { object } from "../../schema/schema.ts";
import { mergePatch } from "../../wire/merge-patch.ts";
import { ApiError, invalid } from "../../wire/status.ts";
import { SYSTEM_USER } from "../access/user.ts";
import { bodyOf, json, type Reply } from "../call.ts";
import type { Handler, Server } from "../request.ts";
import { checkHostAccess } from "../resources/admission.ts";

/** A trigger that is in order, and starts no Run. */
export class PassedOver extends Error {}

/** `vet` may throw, or return the Pipeline with something recorded in the same write. */
export async function requestRun(
  server: Server,
  ref: Ref,
  request: Omit<RunRequest, "number">,
  vet: (pipeline: Pipeline, runs: readonly Run[]) => Pipeline = (pipeline) => pipeline,
): Promise<Reply> {
  if (JSON.stringify(request).length > MAX_OUTPUT_BYTES) {
    throw new ApiError("RequestEntityTooLarge", "a Run's variables have a limit of 64 KiB");
  }
  const pipeline = await server.registry.updateStatus(
    Pipelines,
    ref,
    { user: SYSTEM_USER },
    (old) => {
      if (isDeleting(old)) throw new ApiError("Conflict", `pipeline ${ref.name} is being deleted`);
      checkHostAccess(server, Pipelines, old);
      if (request.source !== undefined && old.spec.source === undefined) {
        throw new ApiError(
          "BadRequest",
          `pipeline ${ref.name} has no source, so it takes no ref or commit`,
        );
      }
      const problems = request.variables ? runProblems(old.spec, request.variables) : [];
      if (problems.length > 0) throw invalid(Runs.kind, ref.name, problems);
      const runs = server.cache.list(Runs, ref.namespace).filter((run) => isRunOf(old, run));
      const next = withRequest(vet(old, runs), runs, request);
      if (next === "skip") {
        throw new PassedOver(
          `pipeline ${ref.name} has a Run going, and its concurrencyPolicy is Skip`,
        );
      }
      if (next === "full") throw new ApiError("TooManyRequests", describeFullQueue(old));
      return next;
    },
  );
  return json({ run: runName(pipeline, pipeline.status.runs ?? 0) }, 201);
}

const { trigger: _trigger, ...startFields } = requestFields;
const startSchema = object("", startFields);

export const start: Handler = async ({ server, call, ref }) => {
  const request = await bodyOf(call, startSchema);
  if (request.parent !== undefined) await refuseCycle(server, ref, request.parent);
  const trigger = request.parent === undefined ? "Manual" : "Parent";
  const reply = await requestRun(server, ref, { ...request, trigger }).catch((error: unknown) => {
    throw error instanceof PassedOver
      ? new ApiError("Conflict", `skipped: ${error.message}`)
      : error;
  });
  for (const warning of overriddenVariables(
    server.cache.get(Pipelines, ref)?.spec ?? { tasks: [] },
    request.variables ?? {},
  )) {
    call.warn(warning);
  }
  return reply;
};

/** Admission refuses a cycle among Pipelines, but a Run keeps the steps that its Pipeline had. */
async function refuseCycle(
  { cache }: Server,
  { namespace, name }: Ref,
  parent: Ref,
): Promise<void> {
  await cache.sync();
  const chain: string[] = [];
  for (let task: Ref | undefined = parent; task !== undefined;) {
    const runOfTask: string =
      cache.get(Tasks, { namespace, name: task.name })?.metadata.labels?.[Label.run] ?? "";
    const spec: Run["spec"] | undefined = cache.get(Runs, { namespace, name: runOfTask })?.spec;
    if (spec === undefined || chain.includes(spec.pipeline)) return;
    chain.unshift(spec.pipeline);
    if (spec.pipeline === name) {
      throw new ApiError(
        "BadRequest",
        `pipelines use each other: ${[...chain, name].join(" -> ")}`,
      );
    }
    task = spec.parent;
  }
}

export const approve: Handler = async ({ server, user, ref }) =>
  json(
    await server.registry.update(Tasks, ref, { user: SYSTEM_USER }, (task) => {
      if (task.spec.approval !== true) {
        throw new ApiError("BadRequest", `task ${ref.name} needs no approval`);
      }
      checkHostAccess(server, Tasks, task);
      if (phaseOf(task) !== "Pending") {
        throw new ApiError("Conflict", `task ${ref.name} is already ${task.status.phase}`);
      }
      return mergePatch(task, {
        metadata: {
          annotations: { [Annotation.approved]: `${task.metadata.generation} ${user.name}` },
        },
      });
    }),
  );
