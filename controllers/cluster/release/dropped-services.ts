import { isKind } from "../../../api/objects/definition.ts";
import { backendsOf, Ingresses } from "../../../api/objects/ingress.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import { type Service, Services } from "../../../api/objects/service.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { omit } from "../../../system/json.ts";
import type { StepContext } from "./step.ts";
import { leftBehind, previousOf } from "./work.ts";

/**
 * Makes the Services that a Release drops lead nowhere, so that its verification tries what will be
 * left. They are not deleted yet, since going back needs their addresses. One that a route still
 * leads to is spared. Returns whether there are any.
 */
export async function withdrawDropped({
  work,
  release,
  neighbours,
}: StepContext): Promise<boolean> {
  const previous = previousOf(release, neighbours);
  const dropped = (await leftBehind(work, release, previous, neighbours))
    .filter(({ kind }) => kind === Services)
    .map(({ object }) => titleOf(object));
  if (dropped.length === 0) return false;
  const { items } = await work.client.list(Ingresses, { namespace: release.metadata.namespace });
  const routed = new Set(items.flatMap(backendsOf).map(({ service }) => service.name));
  for (const manifest of await work.writtenBy(previous)) {
    const { object } = manifest;
    if (!isKind(Services, object) || !dropped.includes(titleOf(object))) continue;
    if (object.spec.selector === undefined || routed.has(object.metadata.name)) continue;
    await work.write({ ...manifest, object: withoutTasks(object) });
  }
  return true;
}

/** Writing the original again undoes this. */
function withoutTasks({ metadata, spec, ...rest }: Service): Service {
  return {
    ...rest,
    metadata: { ...metadata, annotations: omit(metadata.annotations ?? {}, Annotation.aliases) },
    // No project's name has a dot.
    spec: { ...spec, selector: { ...spec.selector, [Label.project]: "service.dropped" } },
  };
}
