// Starts a Run for a caller who knows the pipeline's secret. Anyone else learns nothing.

import { createHmac } from "node:crypto";
import { capped } from "../../../system/bytes.ts";
import { sameSecret } from "../../../system/digest.ts";
import type { Ref } from "../../objects/meta.ts";
import { isRunOf, type Pipeline, Pipelines, runsOnRef } from "../../objects/pipeline.ts";
import { WEBHOOK_CONDITIONS } from "../../objects/pipeline/facts.ts";
import { PIPELINE_DEFAULTS, type PipelineSpec } from "../../objects/pipeline/spec.ts";
import { type Run, Runs } from "../../objects/run.ts";
import { Secrets, secretValue } from "../../objects/secret.ts";
import { ConditionError } from "../../schema/condition.ts";
import { ApiError } from "../../wire/status.ts";
import { type Call, json, type Reply } from "../call.ts";
import type { Server } from "../request.ts";
import { PassedOver, requestRun } from "./triggers.ts";
import { variablesFrom } from "./webhook-body.ts";
import { type Delivery, deliveryOf } from "./webhook-delivery.ts";

type Hook = NonNullable<PipelineSpec["webhook"]>;

/** The most that GitHub and GitLab send. */
const MAX_BODY_BYTES = 25 * 2 ** 20;
const REMEMBERED_DELIVERIES = 100;

export async function webhook(server: Server, call: Call, ref: Ref): Promise<Reply> {
  const tooLarge = (): Error =>
    new ApiError("RequestEntityTooLarge", "a webhook's body has a limit of 25 MiB");
  const body = await server.anonymousBodies.read(
    capped(call.bytes(), MAX_BODY_BYTES, tooLarge),
    call.scope.signal,
  );
  await server.cache.sync();
  const { webhook: hook, source } = server.cache.get(Pipelines, ref)?.spec ?? {};
  const secret =
    hook &&
    secretValue(server.cache.get(Secrets, { ...ref, name: hook.secret.name }), hook.secret.key);
  if (hook === undefined || secret === undefined || !isAuthentic(call, body, hook, secret)) {
    throw new ApiError(
      "Unauthorized",
      "there is no such webhook, or its token or signature is wrong",
    );
  }

  const delivery = deliveryOf((name) => call.header(name), body);
  try {
    checkWanted(delivery, hook);
    const named = source && delivery.source();
    const request = {
      trigger: "Webhook",
      variables: hook.variables && variablesFrom(delivery.json, hook.variables),
      source: safeSource(server, ref, named),
    };
    return await requestRun(server, ref, request, (pipeline, runs) =>
      recordedOnce(pipeline, runs, delivery.id, named),
    );
  } catch (error) {
    // A sender takes any other status for a failure, and GitLab turns a hook off after a few.
    if (error instanceof PassedOver) return json({ ignored: error.message });
    throw error;
  }
}

/** A secret that was read from a file ends with a newline, which the sender's copy may lack. */
function isAuthentic(call: Call, body: Buffer, hook: Hook, secret: Buffer): boolean {
  const token = secret.toString().trim();
  if (token === "") return false;
  if (hook.auth === "GitLab") return sameSecret(call.header("x-gitlab-token") ?? "", token);
  if (hook.auth !== "HMAC") {
    return sameSecret(call.header("authorization") ?? "", `Bearer ${token}`);
  }
  const header = (hook.signatureHeader ?? PIPELINE_DEFAULTS.signatureHeader).toLowerCase();
  const shown = (call.header(header) ?? call.header("x-gitea-signature") ?? "").replace(
    /^sha256=/,
    "",
  );
  return [secret, token].some((key) =>
    sameSecret(shown, createHmac("sha256", key).update(body).digest("hex")),
  );
}

function checkWanted(delivery: Delivery, hook: Hook): void {
  const { event } = delivery;
  if (event === "ping") throw new PassedOver("it is a ping");
  if (delivery.isDeletion()) throw new PassedOver("it tells of a branch or tag that was deleted");
  if (hook.if === undefined) return;
  try {
    if (WEBHOOK_CONDITIONS.holds(hook.if, { event, body: delivery.payload() })) return;
  } catch (error) {
    if (!(error instanceof ConditionError)) throw error;
    throw new PassedOver(`the condition \`${hook.if}\` does not apply to it: ${error.message}`);
  }
  throw new PassedOver(`the condition \`${hook.if}\` is false`);
}

/** A push that does not follow the last one that we know may be an old one, so its Run takes the branch's head. */
function safeSource(
  { cache }: Server,
  ref: Ref,
  source: Run["spec"]["source"],
): Run["spec"]["source"] {
  const pipeline = cache.get(Pipelines, ref);
  if (pipeline === undefined || source?.before === undefined) return source;
  const runs = cache.list(Runs, ref.namespace).filter((run) => isRunOf(pipeline, run));
  const latest = runsOnRef(pipeline, runs, source.ref).at(-1);
  if (latest === undefined || [source.before, source.commit].includes(latest.commit)) return source;
  return { ...source, commit: undefined };
}

function recordedOnce(
  pipeline: Pipeline,
  runs: readonly Run[],
  id: string | undefined,
  source: Run["spec"]["source"],
): Pipeline {
  const { deliveries = [] } = pipeline.status;
  if (id !== undefined && deliveries.includes(id)) {
    throw new PassedOver("this delivery has already started a Run");
  }
  const earlier = source === undefined ? [] : runsOnRef(pipeline, runs, source.ref);
  const latest = earlier.at(-1);
  // A push that takes the branch back to an old commit starts from the latest one.
  const isOvertaken =
    source?.before !== undefined &&
    source.before !== latest?.commit &&
    earlier.some((each) => each.source?.before === source.commit);
  if (isOvertaken) throw new PassedOver("a later push to this branch has already started a Run");
  if (latest?.trigger === "Poll" && latest.commit === source?.commit) {
    throw new PassedOver("polling has already started a Run for this commit");
  }
  if (id === undefined) return pipeline;
  return {
    ...pipeline,
    status: { ...pipeline.status, deliveries: [...deliveries, id].slice(-REMEMBERED_DELIVERIES) },
  };
}
