import { DaemonSets } from "../objects/daemon-set.ts";
import { isKind } from "../objects/definition.ts";
import { Deployments } from "../objects/deployment.ts";
import { Images } from "../objects/image.ts";
import type { ApiObject } from "../objects/meta.ts";
import { Pipelines } from "../objects/pipeline.ts";
import { Runs } from "../objects/run.ts";
import { Services } from "../objects/service.ts";
import { Tasks } from "../objects/task.ts";
import { Label } from "../objects/well-known.ts";
import { nameSelector } from "../wire/selectors.ts";
import type { Selection } from "./client.ts";

/** Selects the tasks that an object stands for. A Pipeline stands for its last Run. */
export function tasksSelector(object: ApiObject): Selection | undefined {
  const { name, namespace } = object.metadata;
  const labelled = (labels: Record<string, string | undefined>): Selection => ({
    namespace,
    labelSelector: Object.entries(labels)
      .map((entry) => entry.join("="))
      .join(),
  });
  if (isKind(Runs, object)) {
    return labelled({ [Label.pipeline]: object.spec.pipeline, [Label.run]: name });
  }
  if (isKind(Pipelines, object)) {
    return labelled({ [Label.pipeline]: name, [Label.run]: object.status.lastRun });
  }
  if (isKind(Services, object)) return object.spec.selector && labelled(object.spec.selector);
  if (isKind(Images, { ...object })) return labelled({ [Label.image]: name });
  if (isKind(Deployments, { ...object })) return labelled({ [Label.deployment]: name });
  if (isKind(DaemonSets, { ...object })) return labelled({ [Label.daemonSet]: name });
  return isKind(Tasks, object) ? { namespace, fieldSelector: nameSelector(name) } : undefined;
}
