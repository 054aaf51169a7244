import { Deployments, isServing } from "../../objects/deployment.ts";
import { controllerOf } from "../../objects/meta.ts";
import {
  displayNameOf,
  hasFinished,
  isReady,
  phaseOf,
  type Task,
  Tasks,
} from "../../objects/task.ts";
import {
  conditionOfDependency,
  dependenciesOf,
  namesIn,
  type When,
} from "../../objects/task/accessors.ts";
import { hasReason } from "../../objects/reasons.ts";
import type { Dependency } from "../../objects/task/spec.ts";
import { didYouMean } from "../../schema/field-error.ts";
import { type Finding, healthy, progressing, type RelatedObject, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";

export function examineWaiting(task: Task, snapshot: ClusterSnapshot): Finding {
  const related: RelatedObject[] = [];
  for (const dependency of dependenciesOf(task.spec)) {
    for (const name of namesIn(dependency)) {
      const deployment =
        dependency.kind === "Deployment" ? snapshot.find(Deployments, name) : undefined;
      const other = dependency.kind === "Deployment" ? undefined : snapshot.find(Tasks, name);
      if (deployment !== undefined) {
        if (!isServing(deployment)) {
          related.push({ to: deployment, message: `waits for deployment ${name}` });
        }
      } else if (other !== undefined) {
        if (isEndless(other, dependency)) return endless(other);
        const met = hasFinished(other) || (dependency.when === "Ready" && isReady(other));
        if (!met) related.push({ to: other, message: waitFor(other, dependency) });
      } else if (!isStepToCome(task, name)) return missing(dependency, name, snapshot);
    }
  }
  return progressing("WaitingForDependency", task.status.message ?? "waits", related);
}

function isEndless(other: Task, dependency: Dependency): boolean {
  return (
    conditionOfDependency(dependency) === "Success" &&
    other.spec.restartPolicy === "Always" &&
    !hasFinished(other)
  );
}

function endless(other: Task): Finding {
  return unhealthy(
    "DependencyEndless",
    `waits for ${displayNameOf(other)} to complete, which a service never does`,
    { text: "Give that dependency `when: Ready`." },
  );
}

const UNTIL: Record<When, string> = {
  Success: "",
  Started: "",
  Ready: " to be ready",
  Any: " to end",
  Failure: " to end",
};

function waitFor(other: Task, dependency: Dependency): string {
  return `waits for ${displayNameOf(other)}${UNTIL[conditionOfDependency(dependency)]}`;
}

/** A Run's tasks take a moment to appear. One that goes later stops the Run. */
function isStepToCome(task: Task, name: string): boolean {
  const manager = controllerOf(task);
  return manager?.kind === "Run" && name.startsWith(`${manager.name}.`);
}

function missing(dependency: Dependency, name: string, snapshot: ClusterSnapshot): Finding {
  const kind = dependency.kind === "Deployment" ? Deployments : Tasks;
  const awaited = `waits for ${kind.singular} ${name}`;
  if (!snapshot.shows(kind)) {
    return progressing("WaitingForDependency", `${awaited}, which you may not read`);
  }
  const names = (kind === Tasks ? snapshot.all(Tasks) : snapshot.all(Deployments)).map(
    ({ metadata }) => metadata.name,
  );
  return unhealthy(
    "DependencyMissing",
    `${awaited}, which does not exist${didYouMean(name, names)}`,
    {
      text: `Apply a ${kind.kind} of that name, or correct dependsOn.`,
    },
  );
}

export function examineSkipped(task: Task, snapshot: ClusterSnapshot): Finding {
  if (hasReason(task.status, "ConditionFalse")) {
    return healthy("ConditionFalse", `was skipped: ${task.status.message}`);
  }
  const related = dependenciesOf(task.spec)
    .filter(({ kind, when }) => kind !== "Deployment" && when !== "Any" && when !== "Failure")
    .flatMap(namesIn)
    .flatMap((name) => snapshot.find(Tasks, name) ?? [])
    .filter((other) => hasFinished(other) && phaseOf(other) !== "Completed")
    .filter((other) => phaseOf(other) !== "Failed" || other.spec.allowFailure !== true)
    .map((other) => ({
      to: other,
      message: `was skipped, because it needs ${displayNameOf(other)} to succeed`,
    }));
  return { ...healthy("DependencyNotMet", `was skipped: ${task.status.message}`), related };
}
