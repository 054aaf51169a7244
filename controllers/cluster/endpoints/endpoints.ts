// Keeps each Service's Endpoints in step with the tasks that it selects.

import { Endpoints } from "../../../api/objects/endpoints.ts";
import { controllerOf, isDeleting, keyOf, ownedBy } from "../../../api/objects/meta.ts";
import { selects, Services } from "../../../api/objects/service.ts";
import { isRoutable, subsetsOf } from "../../../api/objects/subsets.ts";
import { type Task, Tasks } from "../../../api/objects/task.ts";
import { sameJson } from "../../../system/json.ts";
import { informerOf, type Loop } from "../../loop/context.ts";
import { Reconciler } from "../../loop/reconciler.ts";

/** Keeps each Service's Endpoints, which is all that nodes may know of other nodes' tasks. */
export const runEndpoints: Loop = (context, signal) => {
  const { client } = context;
  const services = informerOf(context, Services);
  const endpoints = informerOf(context, Endpoints);
  const tasks = informerOf(context, Tasks);
  const servicesIn = services.index(({ metadata }) => metadata.namespace);
  const runningIn = tasks.index((task) => (isRoutable(task) ? task.metadata.namespace : undefined));

  async function reconcile(key: string): Promise<void> {
    const service = services.get(key);
    const existing = endpoints.get(key);
    // Without a selector, the Endpoints are the user's to write.
    if (
      service === undefined ||
      isDeleting(service) ||
      (service.spec.selector === undefined && (existing && controllerOf(existing)) === undefined)
    ) {
      return;
    }
    const { name, namespace = "" } = service.metadata;
    const subsets = subsetsOf(service, runningIn(namespace), existing?.subsets);
    const ownerReferences = [ownedBy(service)];
    if (existing === undefined) {
      await client.create(Endpoints, { metadata: { name, namespace, ownerReferences }, subsets });
    } else if (
      !sameJson([existing.subsets, existing.metadata.ownerReferences], [subsets, ownerReferences])
    ) {
      await client.update(Endpoints, {
        ...existing,
        metadata: { ...existing.metadata, ownerReferences },
        subsets,
      });
    }
  }

  const selecting = (task: Task): string[] =>
    Array.from(servicesIn(task.metadata.namespace ?? ""))
      .filter((service) => selects(service, task))
      .map(({ metadata }) => keyOf(metadata));
  return new Reconciler({ ...context, reconcile })
    .watch(services)
    .watch(endpoints)
    .watch(tasks, selecting)
    .run(signal);
};
