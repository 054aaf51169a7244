import type { DraftMetadata } from "../../objects/meta.ts";
import { getPath, isList, isObject, mapValues, omit, textAt } from "../../../system/json.ts";
import { unlessEmpty } from "../manifest.ts";
import type { FieldLocation } from "../field-location.ts";

// What `kubectl get -o yaml` adds to a manifest belongs to the cluster that it came from.

const BOOKKEEPING =
  /^((deployment|pv|volume|volume\.beta)\.kubernetes\.io\/|deprecated\.daemonset\.|(batch\.kubernetes\.io\/)?controller-uid$|batch\.kubernetes\.io\/job-tracking$)/;

export function isExported(document: unknown): boolean {
  return textAt(document, "metadata", "uid") !== undefined;
}

/** The controller that made an exported object, and will make it again. */
export function makerOf(document: unknown): string | undefined {
  const owners = getPath(document, ["metadata", "ownerReferences"]);
  const owner = (isList(owners) ? owners : []).find(
    (each) => getPath(each, ["controller"]) === true,
  );
  return owner === undefined ? undefined : `${textAt(owner, "kind")} ${textAt(owner, "name")}`;
}

/** Finalizers that only Kubernetes would remove, and that would hold a deletion for ever here. */
export function isKubernetesFinalizer(name: unknown): boolean {
  return /^([-\w.]+\.)?(kubernetes|k8s)\.io\//.test(String(name));
}

export function labelsAndAnnotations({ labels, annotations }: DraftMetadata = {}): DraftMetadata {
  const kept = (all: Record<string, string> = {}): Record<string, string> | undefined =>
    unlessEmpty(Object.fromEntries(Object.entries(all).filter(([key]) => !BOOKKEEPING.test(key))));
  return { labels: kept(labels), annotations: kept(annotations) };
}

export function metadataOf(metadata: DraftMetadata, location: FieldLocation): DraftMetadata {
  const { name, namespace, ownerReferences = [], finalizers = [] } = metadata;
  if (ownerReferences.length > 0) {
    location
      .at("metadata", "ownerReferences")
      .warn("is not honoured: its owners are in another cluster");
  }
  const own = unlessEmpty(finalizers.filter((each) => !isKubernetesFinalizer(each)));
  return { name, namespace, ...labelsAndAnnotations(metadata), finalizers: own };
}

/** An exported Pod without its binding to a node and the token that was mounted in it. */
export function unbound(pod: unknown): unknown {
  const spec = getPath(pod, ["spec"]);
  if (!isExported(pod) || !isObject(pod) || !isObject(spec)) return pod;
  // Both come last in their lists, so the other items keep their lines.
  const withoutToken = (value: unknown, key?: string): unknown => {
    if (isList(value)) {
      const mounts = key === "volumes" || key === "volumeMounts";
      return value
        .filter((item) => !mounts || !textAt(item, "name")?.startsWith("kube-api-access-"))
        .map((item) => withoutToken(item));
    }
    return isObject(value) ? mapValues(value, withoutToken) : value;
  };
  return { ...pod, spec: withoutToken(omit(spec, "nodeName")) };
}
