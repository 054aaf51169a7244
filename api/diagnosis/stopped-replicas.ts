import { DaemonSets } from "../objects/daemon-set.ts";
import { Deployments } from "../objects/deployment.ts";
import { controllerOf, isDeleting, titleOf } from "../objects/meta.ts";
import { phaseOf, type Task } from "../objects/task.ts";
import { commandLine } from "./finding.ts";

/** Such a task keeps its slot, so nothing takes its place. */
export function isStoppedReplica(task: Task): boolean {
  const kind = controllerOf(task)?.kind;
  const isReplica = kind === Deployments.kind || kind === DaemonSets.kind;
  return isReplica && phaseOf(task) === "Stopped" && !isDeleting(task);
}

/** A warning for each. */
export function stoppedReplicasOf(tasks: readonly Task[]): string[] {
  return tasks.filter(isStoppedReplica).map((task) => {
    const restart = commandLine(task, `restart ${titleOf(task)}`);
    return `${titleOf(task)} has been stopped, and stays so until \`${restart}\`.`;
  });
}
