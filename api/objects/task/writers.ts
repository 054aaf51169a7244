import { posix } from "node:path";
import { keyOf, controllerOf } from "../meta.ts";
import type { Task } from "../task.ts";
import { Label } from "../well-known.ts";
import { containersOf, volumesOf } from "./accessors.ts";
import type { TaskSpec } from "./spec.ts";
import type { TaskVolume } from "./volumes.ts";

// Which tasks may hold the same writable storage. A user may run any two side by side: replicas, or
// a web server and its worker. But a task never starts beside one that it takes the place of.

/** A place that outlives a task, and that one of its containers can write. */
export interface Storage {
  type: "volume" | "hostPath";
  /** A Volume's name or a host's path, followed by the subPath. */
  path: string;
}

/** These are ways to reach the kernel or a daemon, and hold no data. */
const NOT_DATA = /^\/(dev|proc|sys)(\/|$)|\.sock$|^\/etc\/(localtime|timezone)$/;

export function storageOf({ volume, hostPath }: TaskVolume): Storage | undefined {
  if (volume !== undefined) {
    return volume.shared ? undefined : { type: "volume", path: volume.name };
  }
  if (hostPath === undefined || hostPath.type === "Socket" || hostPath.type === "CharDevice") {
    return undefined;
  }
  if (hostPath.type !== "BlockDevice" && NOT_DATA.test(hostPath.path)) return undefined;
  return { type: "hostPath", path: hostPath.path };
}

export function writableStorageOf(spec: TaskSpec): Storage[] {
  const volumes = new Map((spec.volumes ?? []).map((volume) => [volume.name, storageOf(volume)]));
  const found: Storage[] = spec.workspace ? [{ type: "volume", path: spec.workspace.volume }] : [];
  for (const { name, subPath = "", readOnly } of containersOf(spec).flatMap(
    ({ volumeMounts }) => volumeMounts ?? [],
  )) {
    const storage = readOnly === true ? undefined : volumes.get(name);
    if (storage !== undefined) {
      found.push({ ...storage, path: posix.join(storage.path, subPath, ".") });
    }
  }
  return found;
}

/** A path and each folder that it is in. */
function enclosing(path: string): string[] {
  const parts = path.split("/");
  return parts.map((_, i) => parts.slice(0, i + 1).join("/") || "/");
}

/** A place that both write, or that one writes and the other writes within. */
export function sharedStorage(
  a: TaskSpec,
  b: TaskSpec,
  sameNamespace: boolean,
): Storage | undefined {
  const reachable = (spec: TaskSpec): Storage[] =>
    writableStorageOf(spec).filter(({ type }) => sameNamespace || type === "hostPath");
  // A Volume's path is relative and a host's is absolute, so the two never meet.
  const within = (inner: Storage[], outer: Storage[]): Storage | undefined => {
    const paths = new Set(outer.map(({ path }) => path));
    return inner.find(({ path }) => enclosing(path).some((each) => paths.has(each)));
  };
  const [ours, theirs] = [reachable(a), reachable(b)];
  return within(ours, theirs) ?? within(theirs, ours);
}

/** `NAMESPACE/NAME` of what a task runs for. It is the same whether that is a Task, Deployment or DaemonSet. */
export function workloadKeyOf({ metadata: { name, namespace, labels } }: Task): string {
  return keyOf({
    namespace,
    name: labels?.[Label.deployment] ?? labels?.[Label.daemonSet] ?? name,
  });
}

/** The UID of the object that a task comes from, which tells apart those that have had the same name. */
export function sourceOf(task: Task): string {
  return controllerOf(task)?.uid ?? task.metadata.uid;
}

function areReplicas(a: Task, b: Task): boolean {
  const differ = (label: string): boolean =>
    a.metadata.labels?.[label] !== b.metadata.labels?.[label];
  return (
    controllerOf(a)?.uid === controllerOf(b)?.uid && !differ(Label.revision) && differ(Label.slot)
  );
}

/**
 * Why `task` may not start while `other` runs, if it may not. It takes the other's place if the two
 * are of one workload and not replicas, or if the other was already stopping when it came.
 */
export function writerConflict(
  task: Task,
  other: Task,
  otherIsStopping: boolean,
): string | undefined {
  const sameWorkload = workloadKeyOf(task) === workloadKeyOf(other);
  const takesItsPlace = sameWorkload ? !areReplicas(task, other) : otherIsStopping;
  if (!takesItsPlace) return undefined;
  const waits = `waits for task ${other.metadata.name} to stop`;
  const storage = sharedStorage(
    task.spec,
    other.spec,
    task.metadata.namespace === other.metadata.namespace,
  );
  if (storage !== undefined) return `${waits}, since both write ${storage.type} ${storage.path}`;
  // A Compose service that has changed its kind is still one service.
  const isService = [task, other].every(
    ({ metadata }) => metadata.labels?.[Label.service] !== undefined,
  );
  return sameWorkload && isService && sourceOf(task) !== sourceOf(other)
    ? `${waits}, which ran this service before`
    : undefined;
}

export function writesHostPath(spec: TaskSpec): boolean {
  return writableStorageOf(spec).some(({ type }) => type === "hostPath");
}

export function onNodeLossOf(spec: TaskSpec): "Replace" | "Wait" {
  if (volumesOf(spec).length > 0) return "Wait";
  if (spec.onNodeLoss !== undefined) return spec.onNodeLoss;
  // Elsewhere the path holds other data or, if the machines share it, has a writer still.
  if (spec.nodeName === undefined && writesHostPath(spec)) return "Wait";
  const mayRunAgain = (spec.restartPolicy ?? "Never") !== "Never" || (spec.retries ?? 0) > 0;
  return mayRunAgain ? "Replace" : "Wait";
}

/** Why a task is not replaced when its node is lost. */
export function whyItWaits(spec: TaskSpec): string {
  const [volume] = volumesOf(spec);
  if (volume !== undefined) return `volume ${volume} is there`;
  if (spec.nodeName !== undefined) return "it is pinned there";
  if (onNodeLossOf(spec) === "Replace") return "no other node can take it";
  return spec.onNodeLoss === undefined && writesHostPath(spec)
    ? "it writes a hostPath there"
    : "onNodeLoss is Wait";
}
