// The step that writes a Release's Ingresses, and makes sure that each of their routes leads to a task.

import { awaitRouted } from "../../../api/client/routed.ts";
import { deadEndOfIngress } from "../../../api/diagnosis/causes/ingress.ts";
import { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import { Endpoints } from "../../../api/objects/endpoints.ts";
import {
  type Backend,
  backendsOf,
  type Ingress,
  Ingresses,
  portOf,
} from "../../../api/objects/ingress.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import { Services } from "../../../api/objects/service.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { pathOf } from "../../../api/wire/messages.ts";
import type { PortCheck } from "../../../api/wire/node-calls.ts";
import { ApiError } from "../../../api/wire/status.ts";
import { TimeoutError, withTimeout } from "../../../system/lifetime.ts";
import { changedOf, type StepContext, type StepResult } from "./step.ts";

/** A task may open its ports one after another. */
const WRONG_PORT_MS = 30_000;
const ANSWER_MS = 3000;

export async function route(context: StepContext): Promise<StepResult> {
  const { work, release, signal } = context;
  const { client } = work;
  const { namespace } = release.metadata;
  const changed = changedOf(context);
  const ingresses: Ingress[] = [];
  for (const manifest of context.manifests.filter(({ kind }) => kind === Ingresses)) {
    const { metadata } = manifest.object;
    const isMissing = (await client.find(Ingresses, metadata)) === undefined;
    if (isMissing || changed.includes(manifest)) await work.write(manifest);
    ingresses.push(await client.get(Ingresses, metadata));
  }

  const { items } = await client.list(Services, { namespace });
  const services = new ClusterSnapshot([[Services, items]], work.clock.date());
  for (const subject of ingresses) {
    const deadEnd = deadEndOfIngress(subject, services);
    if (deadEnd !== undefined) {
      return { state: "Failed", subject, message: `${titleOf(subject)} ${deadEnd}` };
    }
  }
  await awaitRouted(client, namespace, signal);

  for (const ingress of ingresses) {
    for (const backend of backendsOf(ingress)) {
      const fault = await portFaultOf(context, backend, services);
      if (fault === undefined) continue;
      const message = `${titleOf(ingress)} routes to service ${backend.service.name}, whose task ${fault}`;
      return work.lasted(message, "") < WRONG_PORT_MS
        ? { state: "Running" }
        : { state: "Failed", message };
    }
  }
  return { state: "Done" };
}

/** Asks the node of one of the backend's tasks. One that cannot answer is no reason to fail. */
async function portFaultOf(
  { work: { client, clock }, signal }: StepContext,
  backend: Backend,
  services: ClusterSnapshot,
): Promise<string | undefined> {
  const service = services.find(Services, backend.service.name);
  const wanted = service && portOf(backend, service);
  if (service === undefined || wanted === undefined) return undefined;
  const [subset] = (await client.find(Endpoints, service.metadata))?.subsets ?? [];
  const task = subset?.addresses?.find(({ notReady }) => !notReady)?.targetRef;
  if (task === undefined) return undefined;
  const { port } = subset?.ports?.find(({ name }) => name === wanted.name) ?? wanted;
  const path = pathOf(Tasks, task, "portcheck");
  try {
    const { fault } = await withTimeout(
      { clock, signal, ms: ANSWER_MS, message: "no answer" },
      (bounded) =>
        client.request<PortCheck>({ method: "GET", path, query: { port }, signal: bounded }),
    );
    return fault;
  } catch (error) {
    if (error instanceof ApiError || error instanceof TimeoutError) return undefined;
    throw error;
  }
}
