import { DaemonSets } from "./daemon-set.ts";
import { isKind, type Kind } from "./definition.ts";
import { Deployments, withSlotVolumes } from "./deployment.ts";
import { Tasks } from "./task.ts";
import type { TaskSpec } from "./task/spec.ts";

/** The kinds that run one task spec. A Compose service is one of these, by its settings. */
export const WORKLOAD_KINDS: readonly Kind[] = [Tasks, Deployments, DaemonSets];

/** The spec that a Task, Deployment or DaemonSet runs, with the Volumes of its first slot. */
export function taskSpecOf(object: { apiVersion?: unknown; kind?: unknown }): TaskSpec | undefined {
  if (isKind(Tasks, object)) return object.spec;
  if (isKind(DaemonSets, object)) return object.spec.template.spec;
  if (!isKind(Deployments, object)) return undefined;
  return withSlotVolumes(object.spec.template, object.spec.slotVolumes, `${object.metadata.name}-0`)
    .spec;
}
