import { getOwn } from "../../../system/json.ts";
import { meets } from "../labels.ts";
import { conditionOf } from "../meta.ts";
import type { Node, Taint } from "../node.ts";
import { runtimeOf } from "./accessors.ts";
import type { TaskSpec } from "./spec.ts";

/** The first taint with one of `effects` that the task does not tolerate. */
export function untolerated(
  { tolerations = [] }: TaskSpec,
  node: Node,
  ...effects: Taint["effect"][]
): Taint | undefined {
  return node.spec?.taints?.find(
    (taint) =>
      effects.includes(taint.effect) &&
      !tolerations.some(({ key = "", operator, value = "", effect = taint.effect }) => {
        const matches =
          operator === "Exists"
            ? key === "" || key === taint.key
            : key === taint.key && value === (taint.value ?? "");
        return matches && effect === taint.effect;
      }),
  );
}

/** Whether a task is meant for a node, however empty or healthy that node is. */
export function isMeantFor(spec: TaskSpec, node: Node): boolean {
  const { nodeName = node.metadata.name } = spec;
  return (
    nodeName === node.metadata.name &&
    (labelRefusal(spec, node) ?? taintRefusal(spec, node)) === undefined
  );
}

export function labelRefusal(spec: TaskSpec, { metadata: { labels } }: Node): string | undefined {
  for (const key in spec.nodeSelector) {
    if (getOwn(labels, key) !== spec.nodeSelector[key]) {
      return `without the label ${key}=${spec.nodeSelector[key]}`;
    }
  }
  const unmet = spec.nodeRequirements?.find(
    (requirement) => !meets(requirement, getOwn(labels, requirement.key)),
  );
  return (
    unmet &&
    `failing the requirement ${[unmet.key, unmet.operator, unmet.values?.join() ?? []].flat().join(" ")}`
  );
}

export function taintRefusal(spec: TaskSpec, node: Node): string | undefined {
  const taint = untolerated(spec, node, "NoSchedule", "NoExecute");
  return (
    taint && `with the taint ${taint.key}${taint.value ? `=${taint.value}` : ""}:${taint.effect}`
  );
}

/** Why a node cannot run this kind of task just now. */
export function missingRuntime(spec: TaskSpec, node: Node): string | undefined {
  if (runtimeOf(spec) === "job") {
    const lacksGit = spec.job?.checkout !== undefined && !node.status.programs?.includes("git");
    return lacksGit ? "without git (install it there)" : undefined;
  }
  const runtime = runtimeOf(spec) === "process" ? "process" : "docker";
  if (node.status.runtimes?.includes(runtime)) return undefined;
  if (runtime === "process") {
    return "without the process runtime (start the agent with --runtimes docker,process)";
  }
  return `without Docker (${conditionOf(node.status.conditions, "DockerReady")?.message ?? "start the agent with --runtimes docker"})`;
}
