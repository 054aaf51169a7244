import { sameJson } from "../../system/json.ts";
import { duplicates, problemIf, withPathPrefix } from "../schema/field-error.ts";
import { DNS_LABEL, dnsLabel, named } from "../schema/scalars.ts";
import { refine, enumOf, boolean, integer, array, object } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { type Expansion, expansionOfReplicas, expansionProblems } from "./expansion.ts";
import { EDITABLE } from "./grants.ts";
import { isCurrent } from "./task.ts";
import { runtimeOf } from "./task/accessors.ts";
import { hostAccessOf } from "./task/rules.ts";
import {
  amountOf,
  amountSchema,
  rolloutSpecFields,
  rolloutStatusFields,
  type Template,
  templateProblems,
} from "./template.ts";
import { volumeFields } from "./volume.ts";

export const DEPLOYMENT_DEFAULTS = { replicas: 1, maxSurge: "25%", maxUnavailable: 0 };

const strategySchema = refine(
  object("How a change reaches its tasks.", {
    type: enumOf("Recreate stops all old tasks first. Defaults to RollingUpdate.", [
      "RollingUpdate",
      "Recreate",
    ]),
    rollingUpdate: object("The pace of a rolling update.", {
      maxSurge: amountSchema(
        `How many tasks may run beyond \`replicas\`. Defaults to ${DEPLOYMENT_DEFAULTS.maxSurge}, rounded up.`,
      ),
      maxUnavailable: amountSchema(
        `How many slots may be without a ready task. Defaults to ${DEPLOYMENT_DEFAULTS.maxUnavailable}.`,
      ),
    }),
  }),
  ({ rollingUpdate: { maxSurge = 1, maxUnavailable = 1 } = {} }) =>
    problemIf(
      amountOf(maxSurge, 100, Math.ceil) + amountOf(maxUnavailable, 100, Math.ceil) === 0,
      ["rollingUpdate"],
      "maxSurge and maxUnavailable cannot both be 0",
    ),
);

export const Deployments = define(
  {
    apiVersion: OUR_API,
    kind: "Deployment",
    plural: "deployments",
    namespaced: true,
    description: "Keeps a number of copies of a task running, and updates them gradually.",
    fields: {
      spec: object(
        "What to keep running.",
        {
          replicas: integer(
            `How many slots, numbered from 0. Defaults to ${DEPLOYMENT_DEFAULTS.replicas}.`,
            {
              minimum: 0,
              maximum: 10_000,
              default: DEPLOYMENT_DEFAULTS.replicas,
            },
          ),
          ...rolloutSpecFields,
          strategy: strategySchema,
          stableHostnames: boolean(
            "Each slot's task is called NAME-SLOT, and two never run in one slot at once.",
          ),
          ordered: boolean("A slot starts only when those before it are ready."),
          slotVolumes: array(
            "Volumes that each slot has to itself, named VOLUME-NAME-SLOT. Mount them by `name`.",
            object("", { name: named("What mounts call it.", DNS_LABEL), ...volumeFields }, [
              "name",
            ]),
          ),
        },
        ["template"],
      ),
      status: object("How its tasks stand.", rolloutStatusFields),
    },
    required: ["spec"],
  },
  {
    grants: [...EDITABLE, ...EDITABLE.map((grant) => ({ ...grant, subresource: "scale" }))],
    asksForLess: ({ spec }, old) => {
      const { replicas = DEPLOYMENT_DEFAULTS.replicas, ...rest } = spec;
      const { replicas: before = DEPLOYMENT_DEFAULTS.replicas, ...restBefore } = old.spec;
      return replicas < before && sameJson(rest, restBefore);
    },
    shortNames: ["deploy"],
    categories: ["all"],
    nameRule: dnsLabel(57),
    scale: { specReplicasPath: ".spec.replicas", statusReplicasPath: ".status.replicas" },
    columns: [
      {
        name: "Ready",
        cell: ({ spec, status }) => `${status.readyReplicas ?? 0}/${spec.replicas}`,
      },
      { name: "Up-to-date", cell: ({ status }) => status.updatedReplicas ?? 0 },
      { name: "Phase", cell: ({ status }) => status.phase },
      { name: "Image", wide: true, cell: ({ spec }) => spec.template.spec.image },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    validate: ({ metadata, spec }, old) => [
      ...withPathPrefix(
        ["spec"],
        expansionProblems(expansionOfSlots(spec), old && expansionOfSlots(old.spec)),
      ),
      ...duplicates(
        spec.slotVolumes,
        ({ name }) => name,
        (i) => ["spec", "slotVolumes", i, "name"],
      ),
      ...problemIf(
        spec.stableHostnames === true && runtimeOf(spec.template.spec) === "process",
        ["spec", "stableHostnames"],
        "needs an image: a task without one is a process on the host",
      ),
      ...templateProblems(withSlotVolumes(spec.template, spec.slotVolumes, `${metadata.name}-0`)),
    ],
    hostAccess: ({ spec }) =>
      withPathPrefix(["spec", "template", "spec"], hostAccessOf(spec.template.spec)),
  },
);

export type Deployment = TypeOf<typeof Deployments>;

function expansionOfSlots(spec: {
  template: Template;
  replicas?: number;
  slotVolumes?: readonly { name: string }[];
}): Expansion {
  const { template, replicas = DEPLOYMENT_DEFAULTS.replicas, slotVolumes = [] } = spec;
  const size = expansionOfReplicas(withSlotVolumes(template, slotVolumes, ""), replicas);
  // Each slot's Volume is an object of its own, with metadata and a status.
  return { ...size, values: size.values + 20 * slotVolumes.length * replicas };
}

/** The template of the slot called `slotName`, with that slot's Volumes among its volumes. */
export function withSlotVolumes(
  template: Template,
  slotVolumes: readonly { name: string }[] | undefined,
  slotName: string,
): Template {
  if (slotVolumes === undefined) return template;
  const added = slotVolumes.map(({ name }) => ({ name, volume: { name: `${name}-${slotName}` } }));
  return {
    ...template,
    spec: { ...template.spec, volumes: [...(template.spec.volumes ?? []), ...added] },
  };
}

/** Whether it has settled with every slot ready, if need be on the revision that it rolled back to. */
export function isServing(deployment: Deployment): boolean {
  const { phase, readyReplicas, updatedReplicas, desiredReplicas } = deployment.status;
  const full = readyReplicas === desiredReplicas && updatedReplicas === desiredReplicas;
  return isCurrent(deployment) && (phase === "Ready" || (phase === "RolledBack" && full));
}

export function isRollingOut(deployment: Deployment): boolean {
  const { startedReplicas = 0, desiredReplicas = 1 } = deployment.status;
  return isCurrent(deployment) && startedReplicas >= desiredReplicas;
}
