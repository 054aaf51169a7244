import type { Client } from "../../api/client/client.ts";
import { ClusterSnapshot } from "../../api/diagnosis/snapshot.ts";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import { DaemonSets } from "../../api/objects/daemon-set.ts";
import { isKind, type Kind } from "../../api/objects/definition.ts";
import { type Deployment, Deployments } from "../../api/objects/deployment.ts";
import { type Ingress, Ingresses } from "../../api/objects/ingress.ts";
import { type ApiObject, refInNamespace, keyOf, titleOf } from "../../api/objects/meta.ts";
import { type Pipeline, Pipelines, runName, startsOnApply } from "../../api/objects/pipeline.ts";
import { isOver, type Release, Releases } from "../../api/objects/release.ts";
import { type Restore, Restores } from "../../api/objects/restore.ts";
import { hasEnded, Runs } from "../../api/objects/run.ts";
import { Secrets } from "../../api/objects/secret.ts";
import { Services } from "../../api/objects/service.ts";
import { hasFinished, isCurrent, isReady, type Task, Tasks } from "../../api/objects/task.ts";
import { dataOf } from "../../api/objects/task/accessors.ts";
import { configVersion } from "../../api/objects/template.ts";
import { Annotation } from "../../api/objects/well-known.ts";
import { formatDuration } from "../../api/schema/units.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { isDone, type Snapshot, Snapshots } from "../../api/objects/snapshot.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import { getOwn } from "../../system/json.ts";
import { awaitObject } from "../watching.ts";
import { isSkipOutdated, isStallOutdated } from "./outdated-skip.ts";

/** How something that was waited for turned out. */
export interface Outcome {
  /** As it stood at the end. */
  subject: ApiObject;
  ok: boolean;
  /** Follows its title. */
  says: string;
}

function gone(subject: ApiObject): Outcome {
  return { subject, ok: false, says: "was deleted" };
}

function withMessage(word: string, message: string | undefined): string {
  return message === undefined ? word : `${word}: ${message}`;
}

export function describeOutcome({ subject, says }: Outcome): string {
  return `${titleOf(subject)} ${says}`;
}

/** What to wait for, once the object at hand has been written. */
export interface Waiting {
  client: Client;
  signal: AbortSignal;
  /** Waits for the end even of a task that may never reach one. */
  toTheEnd?: boolean;
  /** Hears of the thing that is being waited for, each time it changes. */
  seen?(object: ApiObject): void;
}

function settle<T extends ApiObject>(
  { client, signal, seen }: Waiting,
  kind: Kind<T>,
  written: ApiObject,
  judge: (object: T) => Outcome | undefined,
): Promise<Outcome> {
  return awaitObject(
    client,
    kind,
    written.metadata,
    (object) => {
      if (object?.metadata.uid !== written.metadata.uid) return gone(written);
      seen?.(object);
      return object.metadata.generation < written.metadata.generation ? undefined : judge(object);
    },
    signal,
  );
}

/** Waits for a Run that has been asked for, and may not exist yet. */
export async function awaitRun(
  waiting: Waiting,
  pipeline: ApiObject,
  name: string,
): Promise<Outcome> {
  const { client, signal } = waiting;
  const asked = (each: Pipeline): boolean =>
    (each.status.requests ?? []).some(({ number }) => runName(each, number) === name);
  const made = await awaitObject(
    client,
    Pipelines,
    pipeline.metadata,
    (each) =>
      each !== undefined && asked(each) && each.status.message === undefined
        ? undefined
        : { why: each?.status.message },
    signal,
  );
  const run = await client.find(Runs, refInNamespace(pipeline, name));
  if (run === undefined) {
    return { subject: pipeline, ok: false, says: withMessage(`has no Run ${name}`, made.why) };
  }
  return (await outcomeOf(waiting, run)) ?? gone(run);
}

/** Waits until an object has done what it is for. Undefined for a kind that does nothing. */
export async function outcomeOf(
  waiting: Waiting,
  written: ApiObject,
): Promise<Outcome | undefined> {
  if (isKind(Tasks, written)) return awaitTask(waiting, written);
  if (isKind(Runs, written)) {
    return settle(waiting, Runs, written, (run) => {
      const { phase, message, startedAt = "", finishedAt = "" } = run.status;
      const took =
        phase === "Completed"
          ? ` in ${formatDuration(Date.parse(finishedAt) - Date.parse(startedAt))}`
          : "";
      return hasEnded(run)
        ? {
            subject: run,
            ok: phase === "Completed",
            says: withMessage(phase.toLowerCase() + took, message),
          }
        : undefined;
    });
  }
  if (isKind(Pipelines, written)) {
    if (!startsOnApply(written.spec)) return undefined;
    const pipeline = await awaitObject(
      waiting.client,
      Pipelines,
      written.metadata,
      (each) => {
        if (each === undefined) return written;
        return isCurrent(each) ? each : undefined;
      },
      waiting.signal,
    );
    return pipeline.status.runs === undefined
      ? undefined
      : awaitRun(waiting, pipeline, runName(pipeline, pipeline.status.runs));
  }
  if (isKind(Ingresses, written)) return checkIngress(waiting, written);
  if (isKind(Releases, written)) {
    return settle(waiting, Releases, written, (release) =>
      isOver(release) ? outcomeOfRelease(release) : undefined,
    );
  }
  if (isKind(Snapshots, written)) return settle(waiting, Snapshots, written, outcomeOfOperation);
  if (isKind(Restores, written)) return settle(waiting, Restores, written, outcomeOfOperation);
  if (isKind(Deployments, written)) return awaitRollout(waiting, Deployments, written);
  return isKind(DaemonSets, written) ? awaitRollout(waiting, DaemonSets, written) : undefined;
}

function outcomeOfOperation(subject: Snapshot | Restore): Outcome | undefined {
  if (!isDone(subject)) return undefined;
  const { phase, message } = subject.status;
  return { subject, ok: phase === "Completed", says: withMessage(phase.toLowerCase(), message) };
}

export function outcomeOfRelease(release: Release): Outcome {
  const { phase, message } = release.status;
  if (phase === "Live" || phase === "Superseded") {
    return { subject: release, ok: true, says: "is live" };
  }
  return {
    subject: release,
    ok: false,
    says: withMessage(phase === "RolledBack" ? "was rolled back" : "failed", message),
  };
}

/** It has nothing to wait for, but one that leads nowhere is a failure. */
async function checkIngress({ client }: Waiting, ingress: Ingress): Promise<Outcome | undefined> {
  const services = await ignoreErrors(
    ["Forbidden"],
    client.list(Services, { namespace: ingress.metadata.namespace }),
  );
  if (services === undefined) return undefined;
  const { deadEndOfIngress } = await import("../../api/diagnosis/causes/ingress.ts");
  const deadEnd = deadEndOfIngress(
    ingress,
    new ClusterSnapshot([[Services, services.items]], Date.now()),
  );
  return deadEnd === undefined ? undefined : { subject: ingress, ok: false, says: deadEnd };
}

async function awaitTask(waiting: Waiting, written: Task): Promise<Outcome> {
  const { client, signal, toTheEnd } = waiting;
  for (; ; await sleep(systemClock, 50, signal)) {
    const outcome = await settle(waiting, Tasks, written, (task) => {
      const { phase, message } = task.status;
      const isService = task.spec.restartPolicy === "Always";
      const mayServe = !toTheEnd && task.metadata.annotations?.[Annotation.mayServe];
      if ((isService || mayServe) && isReady(task)) {
        return { subject: task, ok: true, says: "is ready" };
      }
      const ok =
        phase === "Completed" ||
        (phase === "Skipped" && !isService) ||
        (phase === "Failed" && task.spec.allowFailure === true);
      return hasFinished(task)
        ? { subject: task, ok, says: withMessage(phase.toLowerCase(), message) }
        : undefined;
    });
    const { subject } = outcome;
    if (
      subject === written ||
      !isKind(Tasks, subject) ||
      !(await isSkipOutdated(client, subject))
    ) {
      return outcome;
    }
  }
}

type Rolling = ApiObject &
  Pick<Deployment, "status"> & { spec: Pick<Deployment["spec"], "template"> };

async function awaitRollout(
  waiting: Waiting,
  kind: Kind<Rolling>,
  written: Rolling,
): Promise<Outcome> {
  // A change to its config leaves its generation as it was, so a status could be older than that.
  const wanted = await Promise.all(
    dataOf(written.spec.template.spec).map(async ({ source, name }) => {
      const data = await ignoreErrors(
        ["Forbidden"],
        waiting.client.find<ApiObject>(
          source === "secrets" ? Secrets : ConfigMaps,
          refInNamespace(written, name),
        ),
      );
      return { key: `${source}/${name}`, version: data && configVersion(data) };
    }),
  );
  const stale = written.status.observedConfig;
  const judge = (workload: Rolling): Outcome | undefined => {
    const { phase, message, observedConfig, readyReplicas, desiredReplicas, updatedReplicas } =
      workload.status;
    const behind = wanted.some(
      ({ key, version }) =>
        version !== undefined &&
        getOwn(observedConfig, key) !== version &&
        getOwn(observedConfig, key) === getOwn(stale, key),
    );
    const rollingBack = phase === "RolledBack" && updatedReplicas !== desiredReplicas;
    if (
      !isCurrent(workload) ||
      (behind && workload.metadata.generation === written.metadata.generation) ||
      phase === "Progressing" ||
      rollingBack
    ) {
      return undefined;
    }
    const says =
      phase === "Ready"
        ? `is ready: ${readyReplicas} of ${desiredReplicas}${message ? `, but ${message}` : ""}`
        : withMessage(phase === "Stalled" ? "has stalled" : "failed", message);
    return { subject: workload, ok: phase === "Ready", says };
  };
  for (; ; await sleep(systemClock, 50, waiting.signal)) {
    const outcome = await settle(waiting, kind, written, judge);
    if (!(await isStallOutdated(waiting.client, outcome.subject))) return outcome;
  }
}

/** The latest that is known of each thing being waited for, to say what a timeout was waiting on. */
export class Pending {
  readonly #objects = new Map<string, ApiObject>();

  readonly seen = (object: ApiObject): void =>
    void this.#objects.set(`${object.kind}/${keyOf(object.metadata)}`, object);

  done({ subject }: Outcome): void {
    this.#objects.delete(`${subject.kind}/${keyOf(subject.metadata)}`);
  }

  get objects(): ApiObject[] {
    return Array.from(this.#objects.values());
  }
}
