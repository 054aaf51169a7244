import { type DaemonSet, DaemonSets } from "../../../api/objects/daemon-set.ts";
import { isKind } from "../../../api/objects/definition.ts";
import { type Deployment, Deployments } from "../../../api/objects/deployment.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import { isCurrent } from "../../../api/objects/task.ts";
import type { Revision } from "../../../api/objects/template.ts";
import { byName } from "../../../api/objects/order.ts";
import type { Cell, DetailView, ListView } from "../../protocol.ts";
import { type Context, allowedAction } from "./context.ts";
import { detailOf } from "./detail.ts";
import { chartsOf } from "./releases.ts";
import { ago, type Columns, linkTo, tableOf } from "./table.ts";
import { tasksTable } from "./tasks.ts";

type Workload = Deployment | DaemonSet;

function phaseOfRollout(workload: Workload): string {
  return (isCurrent(workload) && workload.status.phase) || "Progressing";
}

function shareOf({ status }: Workload, count: "readyReplicas" | "updatedReplicas"): Cell {
  const { [count]: have = 0, desiredReplicas: wanted = 0 } = status;
  return { share: wanted === 0 ? 0 : have / wanted, label: `${have} of ${wanted}` };
}

function imageOf({ template: { spec } }: Pick<Revision, "template">): Cell {
  return spec.image === undefined ? "a process" : { code: spec.image };
}

const COLUMNS: Columns<Workload> = {
  Name: linkTo,
  Status: (workload) => ({ status: phaseOfRollout(workload) }),
  Ready: (workload) => shareOf(workload, "readyReplicas"),
  "Up to date": (workload) => shareOf(workload, "updatedReplicas"),
  Image: ({ spec }) => imageOf(spec),
  Detail: ({ status }) => status.message,
};

export function rolloutsView({ snapshot, route }: Context): ListView {
  const daemonSets = byName(snapshot.all(DaemonSets));
  return {
    type: "list",
    title: "Deployments",
    tables: [
      tableOf("Deployments", byName(snapshot.all(Deployments)), COLUMNS, route),
      ...(daemonSets.length === 0 ? [] : [tableOf("DaemonSets", daemonSets, COLUMNS, route)]),
    ],
  };
}

export function rolloutView(context: Context, workload: Workload): DetailView {
  const { snapshot } = context;
  const { revisions = [], revision } = workload.status;
  const revisionColumns: Columns<Revision> = {
    Revision: ({ number, hash }) => (hash === revision ? `${number} (current)` : number),
    Outcome: ({ outcome, hash }) => ({
      status: outcome ?? (hash === revision ? "Progressing" : "Replaced"),
    }),
    Image: imageOf,
    Made: ({ createdAt }) => ago(createdAt, snapshot.now),
    Cause: ({ cause }) => cause,
  };
  const replicas = isKind(Deployments, workload) ? workload.spec.replicas : undefined;
  return {
    type: "detail",
    ...detailOf(context, workload, {
      status: phaseOfRollout(workload),
      facts: {
        Ready: shareOf(workload, "readyReplicas"),
        "Up to date": shareOf(workload, "updatedReplicas"),
        Created: ago(workload.metadata.creationTimestamp, snapshot.now),
        Image: imageOf(workload.spec),
      },
      actions: [
        ...allowedAction(context, "scale", workload).map((action) => ({ ...action, replicas })),
        ...allowedAction(context, "restart", workload),
      ],
      tables: [
        tasksTable(context, snapshot.tasksOf(workload)),
        tableOf("Rollouts", revisions.toReversed(), revisionColumns),
      ],
    }),
    charts: chartsOf(snapshot, titleOf(workload)),
    logsOf: titleOf(workload),
  };
}
