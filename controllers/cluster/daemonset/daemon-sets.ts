// Keeps one task on each suitable node, through the rollout controller.

import { DAEMON_SET_DEFAULTS, DaemonSets } from "../../../api/objects/daemon-set.ts";
import { conditionOf, keyOf } from "../../../api/objects/meta.ts";
import { isNodeReady, type Node, Nodes } from "../../../api/objects/node.ts";
import { runtimeOf } from "../../../api/objects/task/accessors.ts";
import { isMeantFor, missingRuntime } from "../../../api/objects/task/node-filters.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { amountOf, specOfTemplate } from "../../../api/objects/template.ts";
import { Label } from "../../../api/objects/well-known.ts";
import { informerOf, type Loop } from "../../loop/context.ts";
import { RolloutController } from "../rollout/controller.ts";

/** A Docker that is down for the moment does not take a node's slot away. */
function offersRuntime(spec: TaskSpec, node: Node): boolean {
  return (
    missingRuntime(spec, node) === undefined ||
    (runtimeOf(spec) === "docker" &&
      conditionOf(node.status.conditions, "DockerReady") !== undefined)
  );
}

/** Each slot is a node. */
export const runDaemonSets: Loop = (context, signal) => {
  const nodes = informerOf(context, Nodes);
  const controller = new RolloutController(context, {
    kind: DaemonSets,
    label: Label.daemonSet,
    extras: () => undefined,
    slots: (_, { spec }) =>
      nodes
        .list()
        .filter((node) => isMeantFor(spec, node) && offersRuntime(spec, node))
        .map(({ metadata }) => metadata.name)
        .toSorted(),
    // A node that is down must not use up the budget for those that are up.
    dormant: (_, { spec }, slot) => {
      const node = nodes.get(slot);
      return node === undefined || !isNodeReady(node) || missingRuntime(spec, node) !== undefined;
    },
    strategy: ({ spec }, _, slots) => ({
      maxSurge: 0,
      maxUnavailable: Math.max(
        1,
        amountOf(spec.maxUnavailable ?? DAEMON_SET_DEFAULTS.maxUnavailable, slots, Math.ceil),
      ),
      recreate: false,
      exclusive: true,
      ordered: false,
    }),
    prepare: async (_, template, slot) => ({ ...specOfTemplate(template), nodeName: slot }),
  });
  return controller.reconciler
    .watch(nodes, () => controller.workloads.list().map(({ metadata }) => keyOf(metadata)))
    .run(signal);
};
