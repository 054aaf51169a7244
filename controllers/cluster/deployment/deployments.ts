// Keeps a number of replicas, through the rollout controller.

import {
  type Deployment,
  DEPLOYMENT_DEFAULTS,
  Deployments,
  withSlotVolumes,
} from "../../../api/objects/deployment.ts";
import { refInNamespace } from "../../../api/objects/meta.ts";
import { hostPortsOf } from "../../../api/objects/task/accessors.ts";
import { writableStorageOf } from "../../../api/objects/task/writers.ts";
import { amountOf, specOfTemplate, type Template } from "../../../api/objects/template.ts";
import { Volumes } from "../../../api/objects/volume.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import type { Loop } from "../../loop/context.ts";
import { RolloutController } from "../rollout/controller.ts";
import type { UpdateStrategy } from "../rollout/plan.ts";

function strategyOf({ spec }: Deployment, template: Template, slots: number): UpdateStrategy {
  const { maxSurge, maxUnavailable } = { ...DEPLOYMENT_DEFAULTS, ...spec.strategy?.rollingUpdate };
  // All slots share the template's storage, so no new task may start while any old one writes it.
  const [written] = writableStorageOf(template.spec);
  const asksToRecreate = spec.strategy?.type === "Recreate";
  const recreate = written !== undefined || asksToRecreate;
  const stopsFirst = amountOf(maxSurge, Math.max(slots, 1), Math.ceil) === 0;
  const exclusive =
    recreate || stopsFirst || spec.slotVolumes !== undefined || spec.stableHostnames === true;
  // A new task could not take a port from the old one on the same node.
  const reusesPort = hostPortsOf(template.spec).length > 0;
  const surge = exclusive || reusesPort ? 0 : amountOf(maxSurge, slots, Math.ceil);
  return {
    maxSurge: surge,
    maxUnavailable: Math.max(amountOf(maxUnavailable, slots, Math.floor), surge === 0 ? 1 : 0),
    recreate,
    exclusive,
    reusesPort,
    ordered: spec.ordered === true,
    forcedBy:
      written && !asksToRecreate
        ? `old tasks stop before new ones start, since they write ${written.type} ${written.path}`
        : undefined,
  };
}

export const runDeployments: Loop = (context, signal) =>
  new RolloutController(context, {
    kind: Deployments,
    label: Label.deployment,
    extras: ({ spec }) => [spec.slotVolumes?.map(({ name }) => name), spec.stableHostnames],
    slots: ({ spec }) =>
      Array.from({ length: spec.replicas ?? DEPLOYMENT_DEFAULTS.replicas }, (_, slot) =>
        String(slot),
      ),
    strategy: strategyOf,
    async prepare(deployment, template, slot) {
      const { slotVolumes, stableHostnames } = deployment.spec;
      const slotName = `${deployment.metadata.name}-${slot}`;
      // They have no owner, so that they outlive the Deployment.
      for (const { name, ...spec } of slotVolumes ?? []) {
        const metadata = {
          ...refInNamespace(deployment, `${name}-${slotName}`),
          labels: { [Label.deployment]: deployment.metadata.name },
        };
        await ignoreErrors(["AlreadyExists"], context.client.create(Volumes, { metadata, spec }));
      }
      const spec = specOfTemplate(withSlotVolumes(template, slotVolumes, slotName));
      return stableHostnames ? { onNodeLoss: "Wait", ...spec, hostname: slotName } : spec;
    },
  }).reconciler.run(signal);
