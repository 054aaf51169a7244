import { Client } from "../../../api/client/client.ts";
import type { Kind } from "../../../api/objects/definition.ts";
import { type ApiObject, refInNamespace } from "../../../api/objects/meta.ts";
import { runtimeOf, withoutOneShots } from "../../../api/objects/task/accessors.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { writableStorageOf } from "../../../api/objects/task/writers.ts";
import type { Revision, Template } from "../../../api/objects/template.ts";
import { Volumes } from "../../../api/objects/volume.ts";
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

/** A revision, with its template as tasks are made from it now. */
export async function withSharedVolumes(
  client: Client,
  workload: Workload,
  revision: Revision,
): Promise<Revision> {
  const { template } = revision;
  const written = writableStorageOf(template.spec).filter(({ type }) => type === "volume");
  if (written.length === 0) return revision;
  // From the server, because one apply may have marked the Volume and changed the template.
  const volumes = await Promise.all(
    (template.spec.volumes ?? []).map(async (each) => {
      const { volume } = each;
      const stored = volume && (await client.find(Volumes, refInNamespace(workload, volume.name)));
      return volume && stored?.spec?.shared
        ? { ...each, volume: { ...volume, shared: true } }
        : each;
    }),
  );
  return { ...revision, template: { ...template, spec: { ...template.spec, volumes } } };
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
