import type { TaskSpec } from "../../objects/task/spec.ts";
import { Label } from "../../objects/well-known.ts";
import { unlessEmpty } from "../manifest.ts";
import { itemsOf, type Written } from "../field-location.ts";
import type { PodSpec } from "./pod-schema.ts";

const REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution";

/** Kubernetes adds tolerations of these to every pod, and our nodes never have them. */
const NODE_CONDITION = /^node\.kubernetes\.io\/(not-ready|unreachable)$/;

export function placementOf({ value: pod, location }: Written<PodSpec>): TaskSpec {
  const terms = pod.affinity?.nodeAffinity?.[REQUIRED]?.nodeSelectorTerms ?? [];
  if (terms.length > 1) {
    location
      .at("affinity", "nodeAffinity", REQUIRED, "nodeSelectorTerms", 1)
      .warn("is not honoured: a node has to match the first term");
  }
  const { matchExpressions = [], matchFields = [] } = terms[0] ?? {};

  const tolerations = itemsOf(pod.tolerations, location.at("tolerations"))
    .filter(({ value }) => !NODE_CONDITION.test(value.key ?? ""))
    .map(({ value: { key, operator, value, effect, tolerationSeconds }, location: here }) => {
      if (tolerationSeconds !== undefined) {
        here.at("tolerationSeconds").warn("is not honoured: the taint is tolerated for good");
      }
      return { key, operator: operator || undefined, value, effect: effect || undefined };
    });
  return {
    nodeName: pod.nodeName,
    nodeSelector: unlessEmpty(
      Object.fromEntries(
        Object.entries(pod.nodeSelector ?? {}).map(([key, value]) => [currentName(key), value]),
      ),
    ),
    nodeRequirements: unlessEmpty([
      ...matchExpressions.map((each) => ({ ...each, key: currentName(each.key) })),
      // The only field that a term can match is the node's name.
      ...matchFields.map((field) => ({ ...field, key: Label.hostname })),
    ]),
    tolerations: unlessEmpty(tolerations),
    priority: pod.priority || undefined,
  };
}

function currentName(label: string): string {
  return label.replace(/^beta\.(?=kubernetes\.io\/(os|arch)$)/, "");
}
