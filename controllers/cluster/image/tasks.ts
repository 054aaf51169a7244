import { type Image, repositoryOf } from "../../../api/objects/image.ts";
import { type Draft, ownedBy, refInNamespace } from "../../../api/objects/meta.ts";
import type { Task } from "../../../api/objects/task.ts";
import { clusterReference } from "../../../api/objects/task/images.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { type ImageStep, stepName } from "./plan.ts";

const TIMEOUT = "2h";
/** With the usual back-off that outlasts a minute of a full disk or a failing server. */
const STORE_RETRIES = 7;

export function taskFor(
  image: Image,
  job: ImageStep,
  how: { hostAccess: boolean; preferredNode: string | undefined },
): Draft<Task> {
  const project = image.metadata.labels?.[Label.project];
  const metadata = {
    ...refInNamespace(image, stepName(image, job)),
    labels: { ...(project && { [Label.project]: project }), [Label.image]: image.metadata.name },
    annotations: {
      [Annotation.displayName]: `${job.step} ${repositoryOf(image)}`,
      ...(how.preferredNode && { [Annotation.preferNode]: how.preferredNode }),
    },
    ownerReferences: [ownedBy(image)],
  };
  const common = { onNodeLoss: "Replace", timeout: TIMEOUT } as const;
  if (job.step === "store") {
    const { nodeName, tag } = job.variant;
    return {
      metadata,
      spec: {
        ...common,
        restartPolicy: "OnFailure",
        retries: STORE_RETRIES,
        nodeName,
        tolerations: [{ operator: "Exists" }],
        imageJob: { tag },
      },
    };
  }

  const { secrets = [], nodeSelector, nodeRequirements, ...build } = image.spec;
  const [, architecture] = job.platform?.split("/") ?? [];
  const placement = architecture
    ? { nodeSelector: { [Label.arch]: architecture }, tolerations: job.like?.tolerations }
    : { nodeSelector, nodeRequirements };
  // With the UID in it, no build or task of another namespace can name it.
  const tag = `${clusterReference(image.metadata.name).split(":")[0]}:${image.metadata.uid}-${architecture ?? "first"}`;
  return {
    metadata,
    spec: {
      ...common,
      restartPolicy: "Never",
      ...placement,
      imageJob: {
        tag,
        build: { ...build, secrets: secrets.map(({ id }) => id), hostAccess: how.hostAccess },
      },
      volumes: secrets.map(({ secretName, key }, i) => ({
        name: `secret-${i}`,
        secret: { secretName, items: [{ key, path: "value" }] },
      })),
      volumeMounts: secrets.map(({ id }, i) => ({
        name: `secret-${i}`,
        subPath: "value",
        mountPath: `/run/secrets/${id}`,
      })),
    },
  };
}
