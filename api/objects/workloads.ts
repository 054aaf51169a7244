import { DaemonSets } from "./daemon-set.ts";
import { isKind, type Kind } from "./definition.ts";
import { Deployments, withSlotVolumes } from "./deployment.ts";
import type { ApiObject, DraftMetadata } from "./meta.ts";
import { Tasks } from "./task.ts";
import type { TaskSpec } from "./task/spec.ts";
import { Annotation, Label } from "./well-known.ts";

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

/** What a one-off task takes from a workload as that runs now: its container and its place, but not its ports, probes or waits. */
export function oneOffLike(workload: ApiObject): TaskSpec | undefined {
  const own = taskSpecOf(workload);
  if (own === undefined) return undefined;
  const status =
    isKind(Deployments, workload) || isKind(DaemonSets, workload) ? workload.status : undefined;
  const revision = status?.revisions?.find(({ hash }) => hash === status.revision);
  const slotVolumes = isKind(Deployments, workload) ? workload.spec.slotVolumes : undefined;
  const spec: TaskSpec = revision
    ? withSlotVolumes(revision.template, slotVolumes, `${workload.metadata.name}-0`).spec
    : own;
  const pins = { ...revision?.images, ...spec.pinnedImages };
  return {
    ...Object.fromEntries(ONE_OFF_FIELDS.map((field) => [field, spec[field]])),
    pinnedImages: Object.keys(pins).length > 0 ? pins : undefined,
  };
}

const ONE_OFF_FIELDS: readonly (keyof TaskSpec)[] = [
  "image",
  "imagePullPolicy",
  "imagePullSecrets",
  "command",
  "args",
  "expandArgs",
  "variables",
  "env",
  "envFrom",
  "workingDir",
  "user",
  "securityContext",
  "volumes",
  "volumeMounts",
  "hostNetwork",
  "hostAliases",
  "dnsScope",
  "sharedScopes",
  "dnsConfig",
  "nodeName",
  "nodeSelector",
  "nodeRequirements",
  "tolerations",
  "stopSignal",
  "init",
  "ulimits",
  "sysctls",
];

/** A Task that runs to its end, as a migration does. */
export function isOneShot(object: {
  apiVersion: string;
  kind: string;
  metadata: DraftMetadata;
}): boolean {
  const { labels, annotations } = object.metadata;
  return (
    isKind(Tasks, object) &&
    object.spec.restartPolicy !== "Always" &&
    (labels?.[Label.revision] ?? annotations?.[Annotation.mayServe]) === undefined
  );
}
