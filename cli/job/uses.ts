import type { Client } from "../../api/client/client.ts";
import { startRun } from "../../api/client/start-run.ts";
import { controllerOf, refInNamespace } from "../../api/objects/meta.ts";
import { inFileOrder } from "../../api/objects/order.ts";
import { type Pipeline, Pipelines, runName } from "../../api/objects/pipeline.ts";
import { BY_PARENT, hasEnded, type Run, Runs } from "../../api/objects/run.ts";
import { restartPatch, Tasks } from "../../api/objects/task.ts";
import type { Job } from "../../api/objects/task/job.ts";
import { Label } from "../../api/objects/well-known.ts";
import { randomHex } from "../../system/digest.ts";
import { sameJson } from "../../system/json.ts";
import { abortable } from "../../system/lifetime.ts";
import { failure, interruption } from "../exit.ts";
import { followRun } from "../follow/run.ts";
import { print } from "../output/terminal.ts";
import { sessionOf } from "./cluster.ts";
import type { JobContext } from "./context.ts";

export async function usePipeline(
  context: JobContext,
  { pipeline: name, variables }: NonNullable<Job["uses"]>,
): Promise<void> {
  const { client, namespace } = sessionOf(context);
  // When this step is stopped the cluster stops its child, whose end is then still worth waiting for.
  interruption();
  const pipeline = await client.find(Pipelines, { namespace, name });
  if (pipeline === undefined) {
    throw failure(`there is no pipeline ${name} in namespace ${namespace}`);
  }

  const child =
    (await resume(client, pipeline, context, variables)) ??
    (await start(client, pipeline, context, variables));
  await followRun(client, pipeline, child, undefined, abortable().signal);
  const { items } = await client.list(Tasks, { namespace, labelSelector: `${Label.run}=${child}` });
  for (const { spec, status } of inFileOrder(items)) {
    if (spec.job?.checkout !== undefined) continue;
    for (const [key, value] of Object.entries(status.outputs ?? {})) context.output(key, value);
  }
}

/** The child of an earlier attempt, if that is still going or can be retried. */
async function resume(
  client: Client,
  pipeline: Pipeline,
  { task }: JobContext,
  variables: Run["spec"]["variables"],
): Promise<string | undefined> {
  const isOurs = (request: Pick<Run["spec"], "parent" | "variables">): boolean =>
    request.parent?.uid === task.uid && sameJson(request.variables, variables);
  const asked = pipeline.status.requests?.find(isOurs);
  if (asked !== undefined) return runName(pipeline, asked.number);
  const { items } = await client.list(Runs, {
    namespace: task.namespace,
    labelSelector: `${Label.pipeline}=${pipeline.metadata.name}`,
  });
  const last = items
    .filter(({ spec }) => isOurs(spec))
    .toSorted((a, b) => a.spec.number - b.spec.number)
    .at(-1);
  if (last === undefined || (hasEnded(last) && last.status.phase === "Completed")) return undefined;
  if (hasEnded(last)) {
    await client.patch(Runs, last.metadata, restartPatch(BY_PARENT + randomHex(4)));
  }
  print(`run/${last.metadata.name} ${hasEnded(last) ? "retried" : "is still going"}`);
  return last.metadata.name;
}

/** A child with the same repository gets the same commit. */
async function start(
  client: Client,
  pipeline: Pipeline,
  { task }: JobContext,
  variables: Run["spec"]["variables"],
): Promise<string> {
  const own = await client.get(Tasks, task);
  const { spec, metadata } = await client.get(
    Runs,
    refInNamespace(own, controllerOf(own)?.name ?? ""),
  );
  const isSameSource =
    spec.snapshot.source !== undefined && spec.snapshot.source.git === pipeline.spec.source?.git;
  const checkout = isSameSource
    ? await client.find(Tasks, refInNamespace(own, `${metadata.name}.source`))
    : undefined;
  const { commit, ref } = checkout?.status.outputs ?? {};
  const child = await startRun(client, pipeline, {
    variables,
    noReuse: spec.noReuse,
    source: commit ? { commit, ref: ref || undefined } : undefined,
    parent: { name: task.name, uid: task.uid },
  });
  print(`run/${child} started`);
  return child;
}
