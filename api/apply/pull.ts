import { containersOf, pullSecretsOf } from "../objects/task/accessors.ts";
import { clusterImageOf } from "../objects/task/images.ts";
import type { TaskSpec } from "../objects/task/spec.ts";

/** A preflight that has only a spec's images, and its choice of nodes. */
export function pullSpecOf(
  spec: TaskSpec,
  secretName: (name: string) => string = (name) => name,
): TaskSpec {
  const { nodeName, nodeSelector, nodeRequirements, tolerations } = spec;
  const [first, ...others] = containersOf(spec).flatMap(({ image, imagePullPolicy }) =>
    image === undefined || clusterImageOf(image) !== undefined ? [] : [{ image, imagePullPolicy }],
  );
  return {
    ...first,
    sidecars: others.map((container, i) => ({ ...container, name: `image-${i}` })),
    imagePullSecrets: pullSecretsOf(spec).map(secretName),
    nodeName,
    nodeSelector,
    nodeRequirements,
    tolerations,
    onNodeLoss: "Replace",
    preflight: {},
  };
}
