import { DaemonSets } from "../../../api/objects/daemon-set.ts";
import type { Kind } from "../../../api/objects/definition.ts";
import { Deployments } from "../../../api/objects/deployment.ts";
import { controllerOf, titleOf } from "../../../api/objects/meta.ts";
import { byName } from "../../../api/objects/order.ts";
import { Pipelines } from "../../../api/objects/pipeline.ts";
import { Tasks } from "../../../api/objects/task.ts";
import type { LogsView } from "../../protocol.ts";
import type { Context } from "./context.ts";

const MAX_SUBJECTS = 500;

export function logsView({ snapshot }: Context): LogsView {
  const subjects = [Deployments, DaemonSets, Pipelines, Tasks]
    .flatMap((kind: Kind) => byName(snapshot.all(kind)))
    .filter((object) => controllerOf(object) === undefined);
  return { type: "logs", subjects: subjects.slice(0, MAX_SUBJECTS).map(titleOf) };
}
