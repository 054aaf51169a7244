import pLimit from "p-limit";
import { Client } from "../client/client.ts";
import { withSharedVolumes } from "../client/shared-volumes.ts";
import { tasksSelector } from "../client/tasks-of.ts";
import { type Diagnostic, diagnosticsFor, InvalidInput } from "../formats/diagnostic.ts";
import { isKind, type Kind } from "../objects/definition.ts";
import { type ApiObject, controllerOf, isDeleting, keyOf, titleOf } from "../objects/meta.ts";
import { hasFinished, Tasks } from "../objects/task.ts";
import { sharedStorage, writableStorageOf } from "../objects/task/writers.ts";
import { Label } from "../objects/well-known.ts";
import { taskSpecOf, WORKLOAD_KINDS } from "../objects/workloads.ts";
import { ignoreErrors } from "../wire/status.ts";
import { identityOf, type ValidatedManifest } from "./check.ts";

// A Compose service becomes a Task, a Deployment or a DaemonSet, and one changed line can change which.

export interface Stored {
  kind: Kind;
  object: ApiObject;
}

export interface Superseded extends Stored {
  by: ValidatedManifest;
}

/** The workloads that ran the files' Compose services, and are of another kind than those are now. */
export async function findSuperseded(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<Superseded[]> {
  const services = manifests.filter(
    ({ kind, object }) =>
      WORKLOAD_KINDS.includes(kind) && object.metadata.labels?.[Label.service] !== undefined,
  );
  const wanted = new Set(manifests.map(identityOf));
  const candidates = services
    .flatMap((by) => WORKLOAD_KINDS.map((kind) => ({ kind, by })))
    .filter(({ kind, by }) => !wanted.has(identityOf({ kind, object: by.object })));
  const found = await pLimit(8).map(candidates, async ({ kind, by }) => {
    const { metadata } = by.object;
    const object = await ignoreErrors(["Forbidden"], client.find(kind, metadata));
    const isSameService = [Label.project, Label.service].every(
      (label) => object?.metadata.labels?.[label] === metadata.labels?.[label],
    );
    return object !== undefined && isSameService && controllerOf(object) === undefined
      ? [{ kind, object, by }]
      : [];
  });
  return found.flat();
}

/** Each kind names an anonymous volume in its own way, so the new workload would start on an empty one. */
export function assertKeepsData(superseded: readonly Superseded[]): void {
  const losses = superseded.flatMap(({ object, by }) => {
    const next = new Map(taskSpecOf(by.object)?.volumes?.map((volume) => [volume.name, volume]));
    return (taskSpecOf(object)?.volumes ?? []).flatMap(({ name, volume }) => {
      const anonymousNames = [
        `${object.metadata.name}-${name}`,
        `${name}-${object.metadata.name}-0`,
      ];
      const successor = next.get(name);
      if (
        volume === undefined ||
        successor === undefined ||
        !anonymousNames.includes(volume.name)
      ) {
        return [];
      }
      if (successor.volume?.name === volume.name) return [];
      const message =
        `as a ${by.kind.kind} it would start without the data of its anonymous volume, which is in Volume ${volume.name}. ` +
        `To keep using that, mount a named volume declared as {external: true, name: ${volume.name}}. Pass --accept-loss=anonymous-volume to go on anyway.`;
      return diagnosticsFor(by, [{ path: [], message }]);
    });
  });
  if (losses.length > 0) throw new InvalidInput(losses);
}

/**
 * Those of `olds` whose storage one of `successors` writes, as after a change of name. A shared Volume
 * may have both as writers, and `manifests` may be about to make it one.
 */
export async function takenOverAmong(
  client: Client,
  olds: readonly Stored[],
  successors: readonly ValidatedManifest[],
  manifests = successors,
): Promise<Stored[]> {
  const pending = manifests.map(({ object }) => object);
  const found = await pLimit(8).map(olds, async (old) => {
    const spec = taskSpecOf(old.object) ?? {};
    const before = await withSharedVolumes(client, old.object, spec, pending);
    const isTakenOver = successors.some(({ object }) => {
      const sameNamespace = object.metadata.namespace === old.object.metadata.namespace;
      return sharedStorage(before, taskSpecOf(object) ?? {}, sameNamespace) !== undefined;
    });
    return isTakenOver ? [old] : [];
  });
  return found.flat();
}

/** Refuses a new Compose service that would write storage beside one that has left the files, as after a change of name. */
export async function assertNoneRenamed(
  client: Client,
  manifests: readonly ValidatedManifest[],
  removals: readonly Stored[],
): Promise<void> {
  const wanted = new Set([...manifests, ...removals].map(identityOf));
  const writers = manifests.filter(
    ({ object }) =>
      object.metadata.labels?.[Label.service] !== undefined &&
      writableStorageOf(taskSpecOf(object) ?? {}).length > 0,
  );
  const projects = new Map<string, Stored[]>();
  const problems: Diagnostic[] = [];
  for (const writer of writers) {
    const { name, namespace, labels } = writer.object.metadata;
    const project = labels?.[Label.project] ?? "";
    const key = keyOf({ namespace, name: project });
    const stored = projects.get(key) ?? (await workloadsOfProject(client, project, namespace));
    projects.set(key, stored);
    if (stored.some(({ object }) => object.metadata.name === name)) continue;
    const dropped = stored.filter((each) => !wanted.has(identityOf(each)) && mayRun(each.object));
    const [rival] = await takenOverAmong(client, dropped, [writer], manifests);
    if (rival === undefined) continue;
    const title = titleOf(rival.object);
    const message =
      `it would write the same storage as ${title}, which is no longer in the files. ` +
      `If it has been renamed, first run \`orchctl delete ${title}\`, which keeps the data. Pass --accept-loss=second-writer to run both.`;
    problems.push(...diagnosticsFor(writer, [{ path: [], message }]));
  }
  if (problems.length > 0) throw new InvalidInput(problems);
}

function mayRun(workload: ApiObject): boolean {
  return !isDeleting(workload) && !(isKind(Tasks, workload) && hasFinished(workload));
}

async function workloadsOfProject(
  client: Client,
  project: string,
  namespace: string | undefined,
): Promise<Stored[]> {
  const labelSelector = `${Label.project}=${project}`;
  const lists = await Promise.all(
    WORKLOAD_KINDS.map(async (kind) => {
      const list = await ignoreErrors(
        ["Forbidden"],
        client.list(kind, { namespace, labelSelector }),
      );
      return (list?.items ?? []).map((object) => ({ kind, object }));
    }),
  );
  return lists.flat().filter(({ object }) => controllerOf(object) === undefined);
}

/** Returns once its tasks have been told to stop, from when nodes hold back whatever takes over their storage. */
export async function deleteWithTasks(client: Client, { kind, object }: Stored): Promise<void> {
  await ignoreErrors(["NotFound"], client.delete(kind, object.metadata));
  if (object.kind === Tasks.kind || !WORKLOAD_KINDS.some((each) => isKind(each, { ...object }))) {
    return;
  }
  const tasks = await ignoreErrors(["Forbidden"], client.list(Tasks, tasksSelector(object)));
  await pLimit(8).map(
    (tasks?.items ?? []).filter((task) => controllerOf(task)?.uid === object.metadata.uid),
    ({ metadata }) =>
      ignoreErrors(["NotFound", "Conflict", "Forbidden"], client.delete(Tasks, metadata)),
  );
}
