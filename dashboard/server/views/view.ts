// Pure functions from a namespace's objects to what each screen shows.

import { BackupPlans } from "../../../api/objects/backup-plan.ts";
import { DaemonSets } from "../../../api/objects/daemon-set.ts";
import type { Kind } from "../../../api/objects/definition.ts";
import { Deployments } from "../../../api/objects/deployment.ts";
import { Ingresses } from "../../../api/objects/ingress.ts";
import type { ApiObject } from "../../../api/objects/meta.ts";
import { Namespaces } from "../../../api/objects/namespace.ts";
import { Nodes } from "../../../api/objects/node.ts";
import { Releases } from "../../../api/objects/release.ts";
import { Runs } from "../../../api/objects/run.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { Volumes } from "../../../api/objects/volume.ts";
import type { View } from "../../protocol.ts";
import type { Section } from "../../route.ts";
import type { Context } from "./context.ts";
import { domainsView, ingressView } from "./domains.ts";
import { logsView } from "./logs.ts";
import { nodesView, nodeView } from "./nodes.ts";
import { overview } from "./overview.ts";
import { releasesView, releaseView } from "./releases.ts";
import { rolloutsView, rolloutView } from "./rollouts.ts";
import { runsView, runView } from "./runs.ts";
import { tasksView, taskView } from "./tasks.ts";
import { planView, volumesView, volumeView } from "./volumes.ts";

type Maker = (context: Context) => View;

function section<T extends ApiObject>(
  kind: Kind<T>,
  all: Maker,
  one?: (context: Context, object: T) => View,
): Maker {
  return (context) => {
    const { snapshot, route } = context;
    const where = kind.namespaced ? ` in namespace ${route.namespace}` : "";
    if (!snapshot.shows(kind)) {
      return {
        type: "notice",
        title: "Not allowed",
        text: `Your credentials may not read ${kind.plural}${where}.`,
      };
    }
    if (route.name === undefined || one === undefined) return all(context);
    const object = snapshot.find(kind, route.name);
    return object === undefined
      ? {
          type: "notice",
          title: "Not found",
          text: `There is no ${kind.kind} ${route.name}${where}.`,
        }
      : one(context, object);
  };
}

const MAKERS: Record<Section, Maker> = {
  overview: section(Tasks, overview),
  runs: section(Runs, runsView, runView),
  tasks: section(Tasks, tasksView, taskView),
  deployments: section(Deployments, rolloutsView, rolloutView),
  daemonsets: section(DaemonSets, rolloutsView, rolloutView),
  nodes: section(Nodes, nodesView, nodeView),
  releases: section(Releases, releasesView, releaseView),
  domains: section(Ingresses, domainsView, ingressView),
  volumes: section(Volumes, volumesView, volumeView),
  backupplans: section(BackupPlans, volumesView, planView),
  logs: section(Tasks, logsView),
};

export function viewOf(context: Context): View {
  const { snapshot, route } = context;
  return snapshot.shows(Namespaces) && snapshot.find(Namespaces, route.namespace) === undefined
    ? { type: "notice", title: "Not found", text: `There is no namespace ${route.namespace}.` }
    : MAKERS[route.section](context);
}
