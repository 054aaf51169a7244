import { textAt } from "../../system/json.ts";
import { builtIn } from "../objects/built-ins.ts";
import type { ApiObject } from "../objects/meta.ts";
import { CONTENTS_FINALIZER } from "../objects/namespace.ts";

/** What a deletion that has begun is waiting for. */
export function deletionHoldOf(object: ApiObject): string {
  const { finalizers: all = [] } = object.metadata;
  const finalizers = all.filter((finalizer) => finalizer !== CONTENTS_FINALIZER);
  const contents = /^waits for (.*)/.exec(
    textAt(object, "status", "conditions", 0, "message") ?? "",
  );
  const waits = [
    all.includes(CONTENTS_FINALIZER) ? (contents?.[1] ?? "its objects to be deleted") : undefined,
    builtIn(object.apiVersion, object.kind)?.deletionWaitsFor?.(object),
    finalizers.length > 0 ? `the finalizer ${finalizers.join(", ")}` : undefined,
  ];
  return waits.filter(Boolean).join(" and ");
}
