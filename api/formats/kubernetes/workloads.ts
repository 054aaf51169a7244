import { DaemonSets } from "../../objects/daemon-set.ts";
import { Deployments } from "../../objects/deployment.ts";
import { hasLabels } from "../../objects/labels.ts";
import { Tasks } from "../../objects/task.ts";
import type { Piece } from "../../objects/task/references.ts";
import { amountSchema, type Template } from "../../objects/template.ts";
import { Label } from "../../objects/well-known.ts";
import { DNS_LABEL, labels } from "../../schema/scalars.ts";
import { enumOf, count, integer, array, object, string } from "../../schema/schema.ts";
import { ignored } from "../unsupported.ts";
import { unlessEmpty } from "../manifest.ts";
import { itemsOf, type Written } from "../field-location.ts";
import { claimSchema, volumeSpecOf } from "./claims.ts";
import { converter, type Conversion } from "./converter.ts";
import type { PodContext } from "./env.ts";
import { labelsAndAnnotations, unbound } from "./exported.ts";
import {
  envelopeFields,
  expressionsSchema,
  podSpecSchema,
  type PodTemplate,
  podTemplateSchema,
} from "./pod-schema.ts";
import { convertPod, seconds } from "./pod.ts";

export const fromPod = converter(
  podSpecSchema,
  (written, { name, dataKeys }) => {
    const pod = convertPod(written, { dataKeys });
    const named = !pod.spec.hostNetwork && DNS_LABEL.allows(name);
    const hostname = pod.spec.hostname ?? (named ? name : undefined);
    return { kind: Tasks, spec: { ...pod.spec, hostname }, pod: { ...pod, at: [] } };
  },
  unbound,
);

export const selectorSchema = object("", {
  matchLabels: labels(""),
  matchExpressions: expressionsSchema,
});

const commonFields = {
  selector: selectorSchema,
  template: podTemplateSchema,
  minReadySeconds: ignored("a task counts as soon as it is ready", 0),
  revisionHistoryLimit: ignored("a fixed number of revisions is kept", 10),
};

const paceFields = { maxSurge: amountSchema(""), maxUnavailable: amountSchema("") };

interface Templated {
  selector?: { matchLabels?: Record<string, string> };
  template: PodTemplate;
}

function templateOf(
  { value, location }: Written<Templated>,
  context: PodContext,
): Pick<Conversion, "pod"> & { template: Template } {
  const { metadata, spec } = value.template;
  if (!hasLabels(value.selector?.matchLabels ?? {}, metadata?.labels)) {
    throw location.at("selector").refusal("does not match the template's labels");
  }
  const here = location.at("template", "spec");
  if ((spec.restartPolicy ?? "Always") !== "Always") {
    throw here.at("restartPolicy").refusal("must be Always; a Job runs to completion");
  }
  const pod = convertPod({ value: spec, location: here }, context);
  return {
    pod: { ...pod, at: ["template", "spec"] },
    template: {
      metadata: unlessEmpty(labelsAndAnnotations(metadata)),
      spec: { ...pod.spec, restartPolicy: undefined },
    },
  };
}

const deploymentFields = {
  ...commonFields,
  replicas: count(""),
  strategy: object("", {
    type: enumOf("", ["RollingUpdate", "Recreate"]),
    rollingUpdate: object("", paceFields),
  }),
  progressDeadlineSeconds: integer("", { minimum: 1 }),
  paused: ignored("changes are rolled out at once", false),
};

export const fromDeployment = converter(
  object("", deploymentFields, ["template"]),
  (written, { dataKeys }) => {
    const {
      replicas,
      strategy: { type, rollingUpdate } = {},
      progressDeadlineSeconds,
    } = written.value;
    const { pod, template } = templateOf(written, { dataKeys });
    const strategy =
      type === "Recreate"
        ? { type }
        : { rollingUpdate: { maxUnavailable: "25%", ...rollingUpdate } };
    const progressDeadline = seconds(progressDeadlineSeconds);
    return { kind: Deployments, spec: { replicas, strategy, progressDeadline, template }, pod };
  },
);

export const fromReplicationController = converter(
  object("", { ...commonFields, selector: labels(""), replicas: count("") }, ["template"]),
  ({ value, location }, { dataKeys }) => {
    const selector = { matchLabels: value.selector };
    const { pod, template } = templateOf({ value: { ...value, selector }, location }, { dataKeys });
    return { kind: Deployments, spec: { replicas: value.replicas, template }, pod };
  },
);

const ALWAYS_ROLLS = ignored("a change is rolled out to every task", "RollingUpdate", 0);

const daemonSetFields = {
  ...commonFields,
  updateStrategy: object("", {
    type: ALWAYS_ROLLS,
    rollingUpdate: object("", {
      maxUnavailable: paceFields.maxUnavailable,
      maxSurge: ignored("a node's task stops before the next starts", 0, "0%"),
    }),
  }),
};

export const fromDaemonSet = converter(
  object("", daemonSetFields, ["template"]),
  (written, { dataKeys }) => {
    const { pod, template } = templateOf(written, { dataKeys });
    const maxUnavailable = written.value.updateStrategy?.rollingUpdate?.maxUnavailable || undefined;
    return { kind: DaemonSets, spec: { maxUnavailable, template }, pod };
  },
);

const KEPT = ignored("a Volume stays until it is deleted", "Retain");

const statefulSetFields = {
  ...commonFields,
  replicas: count(""),
  serviceName: string(""),
  podManagementPolicy: enumOf("", ["OrderedReady", "Parallel"]),
  updateStrategy: object("", {
    type: ALWAYS_ROLLS,
    rollingUpdate: object("", {
      maxUnavailable: paceFields.maxUnavailable,
      partition: ALWAYS_ROLLS,
    }),
  }),
  volumeClaimTemplates: array(
    "",
    object("", { ...envelopeFields, spec: claimSchema }, ["metadata", "spec"]),
  ),
  persistentVolumeClaimRetentionPolicy: object("", { whenDeleted: KEPT, whenScaled: KEPT }),
  ordinals: ignored("slots are numbered from 0", { start: 0 }),
};

const ORDINAL: Piece = { source: "task", fact: `labels.${Label.slot}`, optional: false };

export const fromStatefulSet = converter(
  object("", statefulSetFields, ["template"]),
  (written, { name, dataKeys }) => {
    const { replicas, podManagementPolicy, updateStrategy, volumeClaimTemplates } = written.value;
    const podName = [`${name}-`, ORDINAL];
    const { pod, template } = templateOf(written, {
      dataKeys,
      fields: {
        "metadata.name": podName,
        "metadata.labels['statefulset.kubernetes.io/pod-name']": podName,
        "metadata.labels['apps.kubernetes.io/pod-index']": [ORDINAL],
      },
    });
    const slotVolumes = itemsOf(
      volumeClaimTemplates,
      written.location.at("volumeClaimTemplates"),
    ).map(({ value, location }) => {
      if (!DNS_LABEL.allows(value.metadata.name ?? "")) {
        throw location.at("metadata", "name").refusal(`must be ${DNS_LABEL.wants}`);
      }
      return {
        name: value.metadata.name,
        ...volumeSpecOf({ value: value.spec, location: location.at("spec") }),
      };
    });
    // A claim template wins over a volume of the same name.
    const volumes = template.spec.volumes?.filter(
      (volume) => !slotVolumes.some((slot) => slot.name === volume.name),
    );
    const maxUnavailable = updateStrategy?.rollingUpdate?.maxUnavailable;
    const spec = {
      replicas,
      stableHostnames: true,
      ordered: podManagementPolicy !== "Parallel",
      strategy: maxUnavailable ? { rollingUpdate: { maxUnavailable } } : undefined,
      slotVolumes: unlessEmpty(slotVolumes),
      template: { ...template, spec: { ...template.spec, volumes: unlessEmpty(volumes) } },
    };
    return { kind: Deployments, spec, pod };
  },
);
