import { builtIn } from "../objects/built-ins.ts";
import { isKind } from "../objects/definition.ts";
import type { ApiObject } from "../objects/meta.ts";
import { CONTENTS_FINALIZER, Namespaces } from "../objects/namespace.ts";
import { describeRemaining } from "../objects/reasons.ts";

/** What a deletion that has begun is waiting for. */
export function deletionHoldOf(object: ApiObject): string {
  const { finalizers: all = [] } = object.metadata;
  const finalizers = all.filter((finalizer) => finalizer !== CONTENTS_FINALIZER);
  const remaining = isKind(Namespaces, object)
    ? object.status.conditions?.[0]?.details?.remaining
    : undefined;
  const contents = describeRemaining(remaining ?? ["its objects"]);
  const waits = [
    all.includes(CONTENTS_FINALIZER) ? contents : undefined,
    builtIn(object.apiVersion, object.kind)?.deletionWaitsFor?.(object),
    finalizers.length > 0 ? `the finalizer ${finalizers.join(", ")}` : undefined,
  ];
  return waits.filter(Boolean).join(" and ");
}
