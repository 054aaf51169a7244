// The step that writes a Release's Ingresses, and makes sure that each of their routes leads to a task.

import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { deleteWithTasks, type Stored } from "../../../api/apply/superseded.ts";
import { awaitRouted } from "../../../api/client/routed.ts";
import { deadEndOfIngress } from "../../../api/diagnosis/causes/ingress.ts";
import { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import { isKind } from "../../../api/objects/definition.ts";
import { Endpoints } from "../../../api/objects/endpoints.ts";
import {
  type Backend,
  backendsOf,
  type Ingress,
  Ingresses,
  portOf,
  routesOf,
} from "../../../api/objects/ingress.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import { Services } from "../../../api/objects/service.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { pathOf } from "../../../api/wire/messages.ts";
import type { PortCheck } from "../../../api/wire/node-calls.ts";
import { ApiError, isApiError } from "../../../api/wire/status.ts";
import { TimeoutError, withTimeout } from "../../../system/lifetime.ts";
import { withDroppedRoutes } from "./dropped-routes.ts";
import { withdrawDropped } from "./dropped-services.ts";
import { leftBehind, previousOf } from "./work.ts";
import { changedOf, type StepContext, type StepResult } from "./step.ts";

/** A task may open its ports one after another. */
const WRONG_PORT_MS = 30_000;
const ANSWER_MS = 3000;

export async function route(context: StepContext): Promise<StepResult> {
  const { work, release, signal } = context;
  const { namespace } = release.metadata;
  const { items } = await work.client.list(Services, { namespace });
  const services = new ClusterSnapshot([[Services, items]], work.clock.date());

  // A route that works is not replaced by one that is known not to.
  const changed = changedOf(context).flatMap(({ object }) =>
    isKind(Ingresses, object) ? [object] : [],
  );
  const refusal = await judgePorts(context, changed, services);
  if (refusal !== undefined) return refusal;

  const ingresses = await writeIngresses(
    context,
    context.manifests.filter(({ kind }) => kind === Ingresses),
  );
  for (const subject of ingresses) {
    const deadEnd = deadEndOfIngress(subject, services);
    if (deadEnd !== undefined) {
      return { state: "Failed", subject, message: `${titleOf(subject)} ${deadEnd}` };
    }
  }
  await awaitRouted(work.client, namespace, signal);
  const judged = await judgePorts(context, ingresses, services);
  if (judged !== undefined) return judged;
  const isVerified = release.status.steps?.some(({ role }) => role === "Verify");
  if (isVerified && (await withdrawDropped(context))) {
    await awaitRouted(work.client, namespace, signal);
  }
  return { state: "Done" };
}

/**
 * A renamed service that stops first would otherwise be out of reach until every other is up. Its new
 * Service holds the requests meanwhile.
 */
export async function routeEarlyTo(
  context: StepContext,
  workload: ValidatedManifest,
): Promise<void> {
  const onlyToIt = context.manifests.filter(({ object }) => {
    const backends = isKind(Ingresses, object) ? backendsOf(object) : [];
    return (
      backends.length > 0 &&
      backends.every(({ service }) => service.name === workload.object.metadata.name)
    );
  });
  await writeIngresses(context, onlyToIt);
}

/** Of two Ingresses with one route the older wins, so one that these take the place of goes at once. */
async function writeIngresses(
  context: StepContext,
  some: readonly ValidatedManifest[],
): Promise<Ingress[]> {
  const { work, release, neighbours, manifests } = context;
  if (some.length === 0) return [];
  const changed = changedOf(context);
  const written: Ingress[] = [];
  for (const manifest of some) {
    const { object } = manifest;
    const stored = await work.client.find(Ingresses, object.metadata);
    if (stored === undefined || changed.includes(manifest)) {
      await work.write(withDroppedRoutes(manifest, stored, manifests));
    }
    if (isKind(Ingresses, object)) written.push(object);
  }

  const routesIn = ({ object }: Stored | ValidatedManifest): string[] =>
    isKind(Ingresses, object) ? routesOf(object) : [];
  const [served, wanted] = [some.flatMap(routesIn), manifests.flatMap(routesIn)];
  for (const old of await leftBehind(work, release, previousOf(release, neighbours), neighbours)) {
    const staying = routesIn(old).filter((each) => wanted.includes(each));
    if (staying.length > 0 && staying.every((each) => served.includes(each))) {
      await deleteWithTasks(work.asMaker, old);
    }
  }
  return written;
}

/** Undefined unless a route leads to a port that its task does not open, or may not. */
async function judgePorts(
  context: StepContext,
  ingresses: readonly Ingress[],
  services: ClusterSnapshot,
): Promise<StepResult | undefined> {
  const changed = changedOf(context).map(({ object }) => object.metadata.name);
  for (const ingress of ingresses) {
    for (const backend of backendsOf(ingress)) {
      const { name } = backend.service;
      // A node that is down holds up only a Release that has changed the way to its task.
      const needsAnswer = changed.includes(ingress.metadata.name) || changed.includes(name);
      const fault = await checkBackendPort(context, backend, services, needsAnswer);
      const lastedMs = context.work.lasted(JSON.stringify(backend), fault ?? "");
      if (fault === undefined) continue;
      const message = `${titleOf(ingress)} routes to service ${name}, whose task ${fault}`;
      return lastedMs >= WRONG_PORT_MS ? { state: "Failed", message } : { state: "Running" };
    }
  }
  return undefined;
}

/** Asks the node of one of the backend's tasks. */
async function checkBackendPort(
  { work: { client, clock }, signal }: StepContext,
  backend: Backend,
  services: ClusterSnapshot,
  needsAnswer: boolean,
): Promise<string | undefined> {
  const service = services.find(Services, backend.service.name);
  const wanted = service && portOf(backend, service);
  if (service === undefined || wanted === undefined) return undefined;
  const [subset] = (await client.find(Endpoints, service.metadata))?.subsets ?? [];
  const { addresses = [], ports } = subset ?? {};
  const { targetRef, nodeName } = addresses.find(({ notReady }) => !notReady) ?? addresses[0] ?? {};
  if (targetRef === undefined) return undefined;
  const { port } = ports?.find(({ name }) => name === wanted.name) ?? wanted;
  const path = pathOf(Tasks, targetRef, "portcheck");
  try {
    const { fault } = await withTimeout(
      { clock, signal, ms: ANSWER_MS, message: "no answer" },
      (bounded) =>
        client.request<PortCheck>({ method: "GET", path, query: { port }, signal: bounded }),
    );
    return fault;
  } catch (error) {
    if (!(error instanceof ApiError || error instanceof TimeoutError)) throw error;
    // That is how an agent of the first release refuses the question.
    if (!needsAnswer || isApiError(error, "BadRequest")) return undefined;
    return `cannot be checked for port ${port}, because node ${nodeName} does not answer`;
  }
}
