import type { Kind } from "../../../api/objects/definition.ts";
import { type ApiObject } from "../../../api/objects/meta.ts";
import { runtimeOf, withoutOneShots } from "../../../api/objects/task/accessors.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import type { Revision, Template } from "../../../api/objects/template.ts";
import type { UpdateStrategy } from "./plan.ts";
import type { RolloutStatus } from "./revisions.ts";

export interface Workload extends ApiObject {
  spec: {
    template: Template;
    progressDeadline?: string;
    minUptimeSeconds?: number;
    imageHealthcheck?: boolean;
  };
  status: RolloutStatus;
}

/** What tells a Deployment from a DaemonSet. */
export interface WorkloadAdapter<W extends Workload> {
  kind: Kind<W>;
  /** The label that names the workload on its tasks. */
  label: string;
  /** Fields outside the template that its tasks are made from. */
  extras(workload: W): unknown;
  slots(workload: W, template: Template): string[];
  /** A slot that is left as it is, and not counted, for now. */
  dormant?(workload: W, template: Template, slot: string): boolean;
  strategy(workload: W, template: Template, slots: number): UpdateStrategy;
  /** Makes whatever else the slot needs, and returns its task's spec. */
  prepare(workload: W, template: Template, slot: string): Promise<TaskSpec>;
}

/** The spec of a revision's task, given what its slot makes of the template. */
export function specFor(workload: Workload, revision: Revision, ofSlot: TaskSpec): TaskSpec {
  const pins = { ...revision.images, ...ofSlot.pinnedImages };
  const usesHealthcheck = workload.spec.imageHealthcheck && runtimeOf(ofSlot) === "docker";
  const spec = {
    ...ofSlot,
    frozenConfig: revision.frozenConfig,
    pinnedImages: Object.keys(pins).length > 0 ? pins : undefined,
    imageHealthcheck: ofSlot.imageHealthcheck ?? (usesHealthcheck || undefined),
  };
  // A later migration's failure must not keep a revision that has worked from starting.
  return revision.outcome === "Succeeded" || revision.isReturn ? withoutOneShots(spec) : spec;
}
