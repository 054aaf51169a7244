import { applyAll } from "../../api/apply/apply.ts";
import type { ValidatedManifest } from "../../api/apply/check.ts";
import type { Client } from "../../api/client/client.ts";
import { startRun } from "../../api/client/start-run.ts";
import { DaemonSets } from "../../api/objects/daemon-set.ts";
import { isKind } from "../../api/objects/definition.ts";
import { Deployments } from "../../api/objects/deployment.ts";
import { controllerOf, keyOf, titleOf } from "../../api/objects/meta.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { pipelinesUsedBy, specOfStep, writtenStepsOf } from "../../api/objects/pipeline/steps.ts";
import { hasReason } from "../../api/objects/reasons.ts";
import { Services } from "../../api/objects/service.ts";
import { hasFinished, isCurrent, restartPatch, type Task, Tasks } from "../../api/objects/task.ts";
import { runtimeOf } from "../../api/objects/task/accessors.ts";
import { edgesOf } from "../../api/objects/task/gate.ts";
import { inDependencyOrder } from "../../api/objects/task/order.ts";
import type { TaskSpec } from "../../api/objects/task/spec.ts";
import { Annotation, Label } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { randomHex, sha256 } from "../../system/digest.ts";
import { canonicalJson, omit } from "../../system/json.ts";
import { storeLogins } from "../apply/logins.ts";
import { awaitRun, outcomeOf } from "../apply/outcome.ts";
import { pullFirst } from "../apply/pull-first.ts";
import type { Wait } from "../apply/report.ts";
import { Uploads } from "../apply/uploads.ts";
import type { LocalNeeds } from "../daemon/local.ts";
import { badUsage } from "../exit.ts";
import { note } from "../output/terminal.ts";
import { withDeadline } from "../watching.ts";
import { awaitImages } from "./builds.ts";
import { type FollowOptions, followUntilDone } from "./follow.ts";

function specsOf({ object }: ValidatedManifest): TaskSpec[] {
  if (isKind(Pipelines, object)) {
    return writtenStepsOf(object.spec).map(({ step }) => specOfStep(object.spec, step));
  }
  if (isKind(Deployments, object) || isKind(DaemonSets, object)) return [object.spec.template.spec];
  return isKind(Tasks, object) ? [object.spec] : [];
}

export function localNeedsOf(manifests: readonly ValidatedManifest[]): LocalNeeds {
  const specs = manifests.flatMap(specsOf);
  const hasServiceStep = manifests.some(
    (manifest) =>
      manifest.kind === Pipelines &&
      specsOf(manifest).some(({ restartPolicy }) => restartPolicy === "Always"),
  );
  return {
    docker: specs.some(
      (spec) => runtimeOf(spec) === "docker" || (spec.job?.build ?? spec.job?.deploy) !== undefined,
    ),
    serviceNames:
      hasServiceStep ||
      manifests.some(({ kind }) => kind === Services) ||
      specs.some(({ job }) => job?.deploy),
    api: specs.some(({ injectApiToken }) => injectApiToken),
    caches: specs.some(({ cache }) => cache),
  };
}

export function hasFinally(manifests: readonly ValidatedManifest[]): boolean {
  return manifests.some(({ object }) => isKind(Pipelines, object) && object.spec.finally?.length);
}

/** The caller's folder stands in for the repository, so there is nothing to poll or to log in to. */
function withoutRemote(manifest: ValidatedManifest): ValidatedManifest {
  const { object } = manifest;
  if (!isKind(Pipelines, object) || object.spec.source === undefined) return manifest;
  const local = {
    ...object,
    spec: { ...object.spec, source: omit(object.spec.source, "poll", "secret") },
  };
  return { ...manifest, object: local };
}

/** `run` starts a Pipeline's Run itself, changed or not and with its variables, so the apply must not start another. */
function withoutTrigger(manifest: ValidatedManifest): ValidatedManifest {
  const { object } = manifest;
  if (!isKind(Pipelines, object)) return manifest;
  const annotations = {
    ...object.metadata.annotations,
    [Annotation.clientStarts]: sha256(canonicalJson(object.spec)),
  };
  return { ...manifest, object: { ...object, metadata: { ...object.metadata, annotations } } };
}

export interface RunOptions {
  variables?: Record<string, string>;
  noReuse?: boolean;
  windDown?: FollowOptions["windDown"];
  timeoutMs?: number;
  accepts?(loss: string): boolean;
  uploads: Uploads;
  local: boolean;
}

/** Applies the objects, sets their work going, and attends it to its end. */
export async function applyAndFollow(
  client: Client,
  manifests: readonly ValidatedManifest[],
  options: RunOptions,
  signal: AbortSignal,
): Promise<void> {
  const working = manifests.filter((manifest) => specsOf(manifest).length > 0);
  if (working.length === 0) throw badUsage("there is nothing in it to run; use `orchctl apply`");
  if (options.variables !== undefined && !working.some(({ kind }) => kind === Pipelines)) {
    throw badUsage("--var is for pipelines, and there is none here");
  }
  const namespaces = new Set(manifests.flatMap(({ object }) => object.metadata.namespace ?? []));
  // The caller has this machine to themselves already.
  for (const name of options.local ? namespaces : []) {
    await ignoreErrors(
      ["AlreadyExists"],
      client.create(Namespaces, { metadata: { name, labels: { [Label.hostAccess]: "true" } } }),
    );
  }
  await storeLogins(client, manifests, options.uploads);
  await pullFirst(client, manifests, (work) => withDeadline(options.timeoutMs, signal, work));
  const applied = await applyAll(
    client,
    (options.local ? manifests.map(withoutRemote) : manifests).map(withoutTrigger),
    {
      applied: ({ after, verb }) => options.local || note(`${titleOf(after)} ${verb}`),
      removed: ({ object }) => note(`${titleOf(object)} deleted`),
      accepts: options.accepts,
      builder: {
        upload: (images) => options.uploads.send(client, images, signal),
        awaitBuilt: (images) =>
          withDeadline(options.timeoutMs, signal, (bounded) =>
            awaitImages(client, images, { stored: false, local: options.local }, bounded),
          ),
      },
    },
  );

  const used = new Set(
    manifests.flatMap(({ object }) =>
      isKind(Pipelines, object) ? pipelinesUsedBy(object.spec) : [],
    ),
  );
  /** A pipeline that another one uses is left for that to start. */
  const isUsed = ({ kind, object }: ValidatedManifest): boolean =>
    kind === Pipelines && used.has(object.metadata.name);
  const waits: Wait[] = [];
  const runs = new Set<string>();
  /** By the UID of a task or of its manager. */
  const attemptsBefore = new Map<string, number>();
  const tasks = applied.flatMap(({ after }) => (isKind(Tasks, after) ? [after] : []));
  for (const task of inDependencyOrder(tasks)) {
    const again = hasFinished(task)
      ? await client.patch(Tasks, task.metadata, restartPatch(randomHex(4)))
      : task;
    attemptsBefore.set(
      task.metadata.uid,
      (task.status.attempts ?? 0) - Number(isCurrent(again) && again.status.phase === "Running"),
    );
    waits.push((waiting) => outcomeOf({ ...waiting, toTheEnd: true }, again));
  }
  for (const { after } of applied.filter(
    ({ manifest }) => manifest.kind !== Tasks && specsOf(manifest).length > 0 && !isUsed(manifest),
  )) {
    const run =
      after.kind === Pipelines.kind
        ? await startRun(client, after, { variables: options.variables, noReuse: options.noReuse })
        : undefined;
    if (run === undefined) attemptsBefore.set(after.metadata.uid, 0);
    else runs.add(`${after.metadata.namespace}/${run}`);
    waits.push((waiting) =>
      run === undefined ? outcomeOf(waiting, after) : awaitRun(waiting, after, run),
    );
  }

  const [onlyRun] = working.length === 1 ? runs : [];
  const inRun = ({ metadata }: Task): number | undefined =>
    runs.has(`${metadata.namespace}/${metadata.labels?.[Label.run]}`) ? 0 : undefined;
  try {
    await followUntilDone(
      client,
      {
        selection: {
          namespace: namespaces.size === 1 ? Array.from(namespaces).join() : undefined,
          labelSelector: onlyRun && `${Label.run}=${onlyRun.split("/")[1]}`,
        },
        attemptsBefore: (task) =>
          task.spec.preflight
            ? undefined
            : (attemptsBefore.get(task.metadata.uid) ??
              attemptsBefore.get(controllerOf(task)?.uid ?? "") ??
              inRun(task)),
        waits,
        endless: working.some(
          (manifest) =>
            manifest.kind === Deployments ||
            manifest.kind === DaemonSets ||
            (manifest.kind === Tasks && specsOf(manifest)[0]?.restartPolicy === "Always"),
        ),
        timeoutMs: options.timeoutMs,
        local: options.local,
        windDown: options.windDown,
        findBlocked: options.local ? findBlockedLocally : undefined,
      },
      signal,
    );
  } finally {
    if (signal.aborted && !options.local) {
      note("It carries on in the cluster. `orchctl stop` or `orchctl delete` ends it.");
    }
  }
}

/** In a throwaway cluster nobody will add a node, a Secret, a missing task or an approval. */
function findBlockedLocally(tasks: readonly Task[]): Task | undefined {
  const keys = new Set(tasks.map(({ metadata }) => keyOf(metadata)));
  const waiting = tasks.filter((task) => !hasFinished(task));
  const lacksSomething = (task: Task): boolean => {
    if (!hasReason(task.status, "WaitingForDependency")) {
      return hasReason(
        task.status,
        "ConfigMissing",
        "VolumeMissing",
        "HostPathUnusable",
        "ImageUnavailable",
        "AwaitingApproval",
        "Unschedulable",
      );
    }
    return (
      controllerOf(task)?.kind !== "Run" &&
      edgesOf(task).some(
        ({ dependency, keys: wanted }) =>
          dependency.kind !== "Deployment" && wanted.some((key) => !keys.has(key)),
      )
    );
  };
  const moving = waiting.some(
    (task) =>
      !lacksSomething(task) &&
      !hasReason(task.status, "WaitingForDependency", "WaitingForTurn", "WaitingForLock") &&
      !(task.spec.restartPolicy === "Always" && task.status.ready),
  );
  return moving ? undefined : waiting.find(lacksSomething);
}
