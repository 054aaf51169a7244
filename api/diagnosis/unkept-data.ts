import { controllerOf, isDeleting, titleOf } from "../objects/meta.ts";
import { Runs } from "../objects/run.ts";
import { hasFinished, type Task } from "../objects/task.ts";

/** A warning for each workload whose image keeps data where nothing saves it. */
export function unkeptDataOf(tasks: readonly Task[]): string[] {
  const warnings = tasks.flatMap((task) => {
    const { unkeptPaths } = task.status;
    if (unkeptPaths === undefined || isDeleting(task) || hasFinished(task)) return [];
    const owner = controllerOf(task);
    if (owner?.kind === Runs.kind) return [];
    const title = titleOf(owner ? { kind: owner.kind, metadata: owner } : task);
    return `the image of ${title} keeps data in ${unkeptPaths.join(", ")}, which is lost when its task is replaced. Mount a volume there before it holds anything, or a tmpfs if it does not matter.`;
  });
  return Array.from(new Set(warnings));
}
