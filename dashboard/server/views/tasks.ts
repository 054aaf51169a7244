import { controllerOf, isDeleting, titleOf } from "../../../api/objects/meta.ts";
import { byName } from "../../../api/objects/order.ts";
import { hasReason, type Reason } from "../../../api/objects/reasons.ts";
import { Runs } from "../../../api/objects/run.ts";
import { hasFinished, isService, phaseOf, type Task, Tasks } from "../../../api/objects/task.ts";
import type { EndedAttempt } from "../../../api/objects/task/status.ts";
import { formatBytes } from "../../../api/schema/units.ts";
import type { Action, Cell, ListView, Table, TaskView } from "../../protocol.ts";
import { mayRetry } from "../actions.ts";
import { allowedAction, type Context } from "./context.ts";
import { detailOf } from "./detail.ts";
import { chartsOf } from "./releases.ts";
import { ago, type Columns, lasted, linkTo, tableOf } from "./table.ts";

const SHOWN_AS_STATUS: Reason[] = [
  "AwaitingApproval",
  "Unschedulable",
  "BackOff",
  "NotReady",
  "NodeLost",
  "ImagePullFailed",
  "ConfigMissing",
  "VolumeMissing",
  "VolumeDataMissing",
  "ArtifactMissing",
];

/** Its phase, unless that would hide what is wrong or wanted. */
export function statusOf(task: Task): string {
  if (isDeleting(task)) return "Terminating";
  const { reason = "" } = task.status;
  return !hasFinished(task) && hasReason(task.status, ...SHOWN_AS_STATUS) ? reason : phaseOf(task);
}

function nodeOf({ nodeName: name }: { nodeName?: string }): Cell | undefined {
  return name ? linkTo({ kind: "Node", metadata: { name } }) : undefined;
}

/** Of its latest attempt. Between attempts, nothing is taking any time. */
function timeOf({ status }: Task, now: number): string | undefined {
  return hasReason(status, "BackOff") ? undefined : lasted(status, now);
}

export function tasksTable({ snapshot, route }: Context, tasks: readonly Task[]): Table {
  const columns: Columns<Task> = {
    Name: linkTo,
    Status: (task) => ({ status: statusOf(task) }),
    Attempts: ({ status }) => status.attempts,
    Node: ({ status }) => nodeOf(status),
    Time: (task) => timeOf(task, snapshot.now),
    Detail: ({ status }) => status.message,
  };
  return tableOf("Tasks", byName(tasks), columns, route);
}

/** A checkout's files are left out. */
export function artifactsTable({ rights }: Context, tasks: readonly Task[]): Table {
  const saved = tasks
    .filter(({ spec }) => spec.job === undefined)
    .flatMap((task) => (task.status.artifacts ?? []).map((artifact) => ({ task, ...artifact })));
  return tableOf("Artifacts", saved, {
    Name: ({ name }) => name,
    Step: ({ task }) => linkTo(task),
    Size: ({ size }) => formatBytes(size),
    "": ({ task: { metadata }, name }) =>
      rights.has("download Task")
        ? { download: { namespace: metadata.namespace, task: metadata.name, artifact: name } }
        : undefined,
  });
}

export function tasksView(context: Context): ListView {
  return {
    type: "list",
    title: "Tasks",
    tables: [tasksTable(context, context.snapshot.all(Tasks))],
  };
}

function actionsOn(context: Context, task: Task): Action[] {
  const manager = controllerOf(task);
  const run = manager?.kind === Runs.kind ? context.snapshot.find(Runs, manager.name) : undefined;
  if (!hasFinished(task)) {
    return [
      ...(hasReason(task.status, "AwaitingApproval")
        ? allowedAction(context, "approve", task)
        : []),
      ...allowedAction(context, "stop", task),
    ];
  }
  if (run === undefined) return allowedAction(context, "restart", task);
  // A step runs again along with those that were skipped because of it.
  return mayRetry(run) && phaseOf(task) !== "Completed" ? allowedAction(context, "retry", run) : [];
}

export function taskView(context: Context, task: Task): TaskView {
  const { now } = context.snapshot;
  const { spec, status } = task;
  const { history = [], attempts = 0, outputs = {} } = status;
  const manager = controllerOf(task);
  const command = [spec.command ?? [], spec.args ?? []].flat().join(" ");
  const attemptColumns: Columns<EndedAttempt> = {
    Attempt: ({ attempt }) => attempt,
    Result: ({ reason }) => ({ status: reason }),
    "Exit code": ({ exitCode }) => exitCode,
    Node: nodeOf,
    Time: (attempt) => lasted(attempt, now),
    Ended: ({ finishedAt }) => ago(finishedAt, now),
    Detail: ({ message }) => message,
  };
  return {
    type: "task",
    ...detailOf(context, task, {
      status: statusOf(task),
      facts: {
        "Part of": manager && linkTo({ kind: manager.kind, metadata: manager }),
        Node: nodeOf(status),
        Started: ago(status.startedAt, now),
        Time: timeOf(task, now),
        Address: status.address,
        Image: spec.image && { code: spec.image },
        Command: command && { code: command },
      },
      actions: actionsOn(context, task),
      tables: [
        tableOf("Attempts", history.toReversed(), attemptColumns),
        artifactsTable(context, [task]),
        tableOf("Outputs", Object.entries(outputs), {
          Name: ([name]) => name,
          Value: ([, code]) => ({ code }),
        }),
      ],
    }),
    charts:
      manager === undefined && isService(task)
        ? chartsOf(context.snapshot, titleOf(task))
        : undefined,
    logsOf: titleOf(task),
    attempts: Array.from(new Set([...history.map(({ attempt }) => attempt), attempts])).filter(
      (each) => each > 0,
    ),
    containers: [...(spec.initContainers ?? []), ...(spec.sidecars ?? [])].map(({ name }) => name),
  };
}
