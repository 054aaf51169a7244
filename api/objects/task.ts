import { getOwn } from "../../system/json.ts";
import { problemIf, withPathPrefix } from "../schema/field-error.ts";
import { object } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { expansionOfTask, expansionProblems } from "./expansion.ts";
import { EDITABLE, READ } from "./grants.ts";
import {
  type ApiObject,
  controllerOf,
  type DraftMetadata,
  isDeleting,
  ownedBy,
  type Ref,
} from "./meta.ts";
import { wasLost } from "./reasons.ts";
import { cleanupOf } from "./task/accessors.ts";
import { BACKUP_OWNERS } from "./task/backup-job.ts";
import { hostAccessOf, specProblems, stepOnlyProblems } from "./task/rules.ts";
import { taskFields, type TaskSpec } from "./task/spec.ts";
import { isActive, isFinished, mayMove, type Phase, taskStatusSchema } from "./task/status.ts";
import { Annotation, Label, projectLoginName } from "./well-known.ts";

export const Tasks = define(
  {
    apiVersion: OUR_API,
    kind: "Task",
    plural: "tasks",
    namespaced: true,
    description: "One container, or one process on the host. Everything that runs is a Task.",
    fields: {
      spec: object("What to run, where, and what to do when it ends.", taskFields),
      status: taskStatusSchema,
    },
    required: ["spec"],
  },
  {
    grants: [
      ...EDITABLE,
      { role: "view", verbs: READ, subresource: "log" },
      { role: "edit", verbs: ["get"], subresource: "artifacts" },
      { role: "edit", verbs: ["get", "update"], subresource: "files" },
      { role: "edit", verbs: ["create"], subresource: "approve" },
      { role: "edit", verbs: ["create"], subresource: "exec" },
      { role: "edit", verbs: ["create"], subresource: "portforward" },
    ],
    categories: ["all"],
    selectable: ["status.phase", "status.nodeName"],
    initialStatus: { phase: "Pending", ready: false, attempts: 0 },
    columns: [
      { name: "Phase", cell: (task) => (isDeleting(task) ? "Terminating" : task.status.phase) },
      {
        name: "Ready",
        cell: ({ status }) => (status.phase === "Running" ? String(status.ready === true) : ""),
      },
      { name: "Attempts", cell: ({ status }) => status.attempts },
      { name: "Node", cell: ({ status }) => status.nodeName },
      {
        name: "Reason",
        cell: ({ status }) => (status.reason === status.phase ? "" : status.reason),
      },
      { name: "Exit", wide: true, cell: ({ status }) => status.exitCode },
      { name: "Image", wide: true, cell: ({ spec }) => spec.image },
      { name: "Address", wide: true, cell: ({ status }) => status.address },
      {
        name: "Ports",
        wide: true,
        cell: ({ status }) =>
          status.ports?.map((port) => `${port.hostPort}->${port.containerPort}`).join(),
      },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    validate: (task, old) =>
      withPathPrefix(
        ["spec"],
        [
          ...expansionProblems(expansionOfTask(task.spec), old && expansionOfTask(old.spec)),
          ...specProblems(task.spec),
          ...(isStep(task) ? [] : stepOnlyProblems(task.spec)),
        ],
      ),
    validateStatus: ({ status }, old) =>
      problemIf(
        !mayMove(old.status.phase, status.phase),
        ["status", "phase"],
        `cannot move from ${old.status.phase} to ${status.phase}`,
      ),
    hostAccess: (task) => withPathPrefix(["spec"], hostAccessOf(task.spec)),
    deletionWaitsFor: ({ spec, status }) => {
      const onNode =
        isActive(status.phase) || (status.containerID !== undefined && cleanupOf(spec) !== true);
      return onNode && status.nodeName !== undefined
        ? `node ${status.nodeName} to stop and remove it`
        : undefined;
    },
  },
);

export type Task = TypeOf<typeof Tasks>;

function isStep(task: { metadata: DraftMetadata; spec: TaskSpec }): boolean {
  const owner = controllerOf(task)?.kind;
  return task.spec.job?.backup === undefined ? owner === "Run" : BACKUP_OWNERS.includes(owner);
}

/** Whether observedGeneration equals generation. */
export function isCurrent(
  subject: ApiObject & { status: { observedGeneration?: number } },
): boolean {
  return subject.status.observedGeneration === subject.metadata.generation;
}

/** The phase of what is asked for now: a task that has been changed or restarted is Pending. */
export function phaseOf(task: Task): Phase {
  return isCurrent(task) ? task.status.phase : "Pending";
}

export function hasStarted(task: Task): boolean {
  return isCurrent(task) && task.status.startedAt !== undefined;
}

export function hasFinished(task: Task): boolean {
  return isFinished(phaseOf(task));
}

export function isDownloading({ status }: Task): boolean {
  return status.details?.isDownloading === true;
}

export function isReady(task: Task): boolean {
  return (
    phaseOf(task) === "Running" &&
    task.status.ready === true &&
    !isDeleting(task) &&
    !isStopRequested(task)
  );
}

export function isStopRequested({ metadata }: ApiObject): boolean {
  return metadata.annotations?.[Annotation.stop] === String(metadata.generation);
}

/** The merge patch that stops a Task or Run, and nothing that has since taken its place. */
export function stopPatch({ metadata }: ApiObject, more?: Record<string, string>): object {
  return {
    metadata: {
      uid: metadata.uid,
      annotations: { ...more, [Annotation.stop]: String(metadata.generation) },
    },
  };
}

/** The merge patch that starts a workload afresh, once per `token`. */
export function restartPatch(token: string): object {
  return { metadata: { annotations: { [Annotation.restart]: token } } };
}

/**
 * The merge patch that gets a task off its node. A Deployment starts the replacement first; any
 * other task is stopped and placed again.
 */
export function evictionPatch(task: Task, why: string): object {
  const { uid, annotations } = task.metadata;
  if (controllerOf(task)?.kind === "Deployment") {
    return {
      metadata: {
        uid,
        annotations: { [Annotation.evict]: annotations?.[Annotation.evict] ?? why },
      },
    };
  }
  return restartPatch(`${why} (binding ${task.status.binding})`);
}

export function approverOf({ metadata }: Task): string | undefined {
  const [generation, user] = metadata.annotations?.[Annotation.approved]?.split(" ") ?? [];
  return generation === String(metadata.generation) ? user : undefined;
}

/** It never ends by itself. */
export function isService(task: Task): boolean {
  return task.spec.restartPolicy === "Always";
}

export function isFinalStep({ metadata }: Task): boolean {
  return metadata.annotations?.[Annotation.finally] !== undefined;
}

/** The Task that ran `step` in the same Run as `task`. */
export function siblingName(task: Task, step: string): string {
  return `${controllerOf(task)?.name}.${step}`;
}

/** What its author calls it. */
export function displayNameOf({ metadata }: Pick<Task, "metadata">): string {
  return (
    getOwn(metadata.annotations, Annotation.displayName) ??
    getOwn(metadata.labels, Label.step) ??
    metadata.name
  );
}

export function hasHealthCheck({ spec, status }: Task): boolean {
  return spec.readinessProbe !== undefined || status.healthcheckSeconds !== undefined;
}

/** The name of the Secret with its project's registry logins, which need not exist. */
export function projectLoginOf({ metadata }: Task): string | undefined {
  const project = metadata.labels?.[Label.project];
  return project && projectLoginName(project);
}

/** Whether it stays with the exact images that it first ran, and reports them. */
export function keepsImages({ metadata, spec }: Task): boolean {
  return metadata.labels?.[Label.revision] !== undefined || spec.preflight !== undefined;
}

export function hasFailedForGood(task: Task): boolean {
  return phaseOf(task) === "Failed" && !wasLost(task.status);
}

/** For a Task that checks whether something of `owner`'s could start. `node` is tried first. */
export function preflightMetadata(
  owner: ApiObject,
  ref: Ref,
  {
    project,
    node = "",
    labels,
  }: { project?: string; node?: string; labels?: Record<string, string> },
): DraftMetadata {
  return {
    ...ref,
    labels: {
      ...labels,
      [Label.preflight]: owner.metadata.name,
      ...(project && { [Label.project]: project }),
    },
    annotations: { [Annotation.preferNode]: node },
    ownerReferences: [ownedBy(owner)],
  };
}
