import { createHmac } from "node:crypto";
import { capped } from "../../../system/bytes.ts";
import { sameSecret } from "../../../system/digest.ts";
import { refInNamespace, isDeleting, type Ref } from "../../objects/meta.ts";
import {
  describeFullQueue,
  isRunOf,
  overriddenVariables,
  Pipelines,
  runName,
  type RunRequest,
  withRequest,
} from "../../objects/pipeline.ts";
import { runProblems } from "../../objects/pipeline/rules.ts";
import { PIPELINE_DEFAULTS } from "../../objects/pipeline/spec.ts";
import { Runs } from "../../objects/run.ts";
import { Secrets, secretValue } from "../../objects/secret.ts";
import { phaseOf, Tasks } from "../../objects/task.ts";
import { variablesSchema } from "../../objects/task/env.ts";
import { Annotation } from "../../objects/well-known.ts";
import { MAX_OBJECT_BYTES, MAX_OUTPUT_BYTES } from "../../schema/limits.ts";
import { object } from "../../schema/schema.ts";
import { mergePatch } from "../../wire/merge-patch.ts";
import { ApiError, invalid } from "../../wire/status.ts";
import { SYSTEM_USER } from "../access/user.ts";
import { bodyOf, type Call, json, type Reply } from "../call.ts";
import type { Handler, Server } from "../request.ts";
import { checkHostAccess } from "../resources/admission.ts";
import { variablesFrom } from "./webhook-body.ts";

async function requestRun(
  server: Server,
  ref: Ref,
  request: Omit<RunRequest, "number">,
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
      const problems = request.variables ? runProblems(old.spec, request.variables) : [];
      if (problems.length > 0) throw invalid(Runs.kind, ref.name, problems);
      const runs = server.cache.list(Runs, ref.namespace).filter((run) => isRunOf(old, run));
      const next = withRequest(old, runs, request);
      if (next === "skip") {
        throw new ApiError(
          "Conflict",
          `skipped: pipeline ${ref.name} has a Run going, and its concurrencyPolicy is Skip`,
        );
      }
      if (next === "full") throw new ApiError("TooManyRequests", describeFullQueue(old));
      return next;
    },
  );
  return json({ run: runName(pipeline, pipeline.status.runs ?? 0) }, 201);
}

const startSchema = object("", { variables: variablesSchema("") });

export const start: Handler = async ({ server, call, ref }) => {
  const { variables } = await bodyOf(call, startSchema);
  const reply = await requestRun(server, ref, { trigger: "Manual", variables });
  for (const warning of overriddenVariables(
    server.cache.get(Pipelines, ref)?.spec ?? { tasks: [] },
    variables ?? {},
  )) {
    call.warn(warning);
  }
  return reply;
};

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

/** Starts a Run for a caller who knows the pipeline's secret. Anyone else learns nothing. */
export async function webhook(server: Server, call: Call, ref: Ref): Promise<Reply> {
  const body = await server.anonymousBodies.read(
    capped(
      call.bytes(),
      MAX_OBJECT_BYTES,
      () => new ApiError("RequestEntityTooLarge", "a webhook's body has a limit of 1 MiB"),
    ),
    call.scope.signal,
  );
  await server.cache.sync();
  const pipeline = server.cache.get(Pipelines, ref);
  const hook = pipeline?.spec.webhook;
  const secret =
    pipeline &&
    hook &&
    secretValue(
      server.cache.get(Secrets, refInNamespace(pipeline, hook.secret.name)),
      hook.secret.key,
    );
  const unauthorized = new ApiError(
    "Unauthorized",
    "there is no such webhook, or its token or signature is wrong",
  );
  if (hook === undefined || secret === undefined || secret.toString().trim() === "") {
    throw unauthorized;
  }

  const [shown, wanted] =
    hook.auth === "HMAC"
      ? [
          call
            .header((hook.signatureHeader ?? PIPELINE_DEFAULTS.signatureHeader).toLowerCase())
            ?.replace(/^sha256=/, ""),
          createHmac("sha256", secret).update(body).digest("hex"),
        ]
      : [call.header("authorization"), `Bearer ${secret.toString().trim()}`];
  if (!sameSecret(shown ?? "", wanted)) throw unauthorized;
  return requestRun(server, ref, {
    trigger: "Webhook",
    variables: hook.variables && variablesFrom(body, hook.variables),
  });
}
