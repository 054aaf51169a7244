import { type Deployment, isRollingOut, isServing } from "../deployment.ts";
import { controllerOf, keyOf, refInNamespace } from "../meta.ts";
import type { Cause, Details } from "../reasons.ts";
import {
  approverOf,
  displayNameOf,
  hasFinished,
  hasStarted,
  isReady,
  phaseOf,
  type Task,
} from "../task.ts";
import { conditionOfDependency, dependenciesOf, namesIn, type When } from "./accessors.ts";
import type { Dependency, TaskSpec } from "./spec.ts";
import { isFinished } from "./status.ts";

/** Finds objects by `namespace/name`. */
export interface Lookup {
  task(key: string): Task | undefined;
  deployment(key: string): Deployment | undefined;
}

export type Gate =
  | { state: "open" }
  | { state: "waiting"; on: Dependency; key: string }
  | { state: "unapproved" }
  | { state: "never"; cause: Cause };

export interface Edge {
  dependency: Dependency;
  keys: string[];
}

/** A fan-in is looked at each time one of its thousands of dependencies ends. */
const edges = new WeakMap<TaskSpec, Edge[]>();

export function edgesOf(task: Task): Edge[] {
  const known =
    edges.get(task.spec) ??
    dependenciesOf(task.spec).map((dependency) => ({
      dependency,
      keys: namesIn(dependency).map((name) => keyOf(refInNamespace(task, name))),
    }));
  edges.set(task.spec, known);
  return known;
}

/** Whether a task's dependencies and approval let it start. */
export function gateOf(task: Task, lookup: Lookup): Gate {
  let waiting: Gate | undefined;
  for (const edge of edgesOf(task)) {
    const gate = edgeGate(edge, lookup);
    if (gate.state === "never") return gate;
    if (gate.state === "waiting") waiting ??= gate;
  }
  return (
    waiting ??
    (task.spec.approval === true && approverOf(task) === undefined ? { state: "unapproved" } : OPEN)
  );
}

/** A Run's skipped tasks stay so until it is retried. Any other follows what it depends on. */
export function isSkippedForNow(task: Task): boolean {
  return phaseOf(task) === "Skipped" && controllerOf(task)?.kind !== "Run";
}

/** Whether a task was skipped because of one that has since been started afresh. */
export function shouldUnskip(task: Task, lookup: Lookup): boolean {
  if (!isSkippedForNow(task)) return false;
  const allThere = edgesOf(task).every(
    ({ dependency, keys }) =>
      dependency.kind === "Deployment" || keys.every((key) => lookup.task(key) !== undefined),
  );
  return allThere && gateOf(task, lookup).state !== "never";
}

const OPEN: Gate = { state: "open" };

function never(message: string, details?: Details): Gate {
  return { state: "never", cause: { reason: "DependencyNotMet", message, details } };
}

function edgeGate({ dependency, keys }: Edge, lookup: Lookup): Gate {
  const when = conditionOfDependency(dependency);
  const waitFor = (key: string | undefined): Gate =>
    key === undefined ? OPEN : { state: "waiting", on: dependency, key };
  if (dependency.kind === "Deployment") {
    return waitFor(keys.find((key) => !isMetByDeployment(when, lookup.deployment(key))));
  }

  let firstUnmet: string | undefined;
  let someFailed = false;
  for (const key of keys) {
    const other = lookup.task(key);
    if (other !== undefined && isMetByTask(when, other)) someFailed ||= phaseOf(other) === "Failed";
    else if (other !== undefined && hasFinished(other)) return never(describeEnd(other));
    else firstUnmet ??= key;
  }
  // Copies fail as a whole if any of them does.
  if (firstUnmet === undefined && when === "Failure" && !someFailed) {
    return never(`${dependency.name} did not fail`, { dependency: dependency.name });
  }
  return waitFor(firstUnmet);
}

function isMetByDeployment(when: When, deployment: Deployment | undefined): boolean {
  if (deployment === undefined) return false;
  return when === "Started" ? isRollingOut(deployment) : isServing(deployment);
}

function isMetByTask(when: When, task: Task): boolean {
  const phase = phaseOf(task);
  switch (when) {
    case "Success":
      return phase === "Completed" || (phase === "Failed" && task.spec.allowFailure === true);
    case "Started":
      return phase === "Completed" || hasStarted(task);
    case "Ready":
      return phase === "Completed" || isReady(task);
    case "Failure":
    case "Any":
      return isFinished(phase);
  }
}

function describeEnd(task: Task): string {
  const phase = phaseOf(task);
  return `${displayNameOf(task)} ${phase === "Failed" ? "failed" : `was ${phase.toLowerCase()}`}`;
}

/** All of them, and not just the unmet ones, so that a waiting task's status is written once. */
export function describeDependencies(dependencies: readonly Dependency[]): string {
  const names = dependencies.map(
    ({ kind, name, when }) =>
      `${kind === "Deployment" ? "deployment " : ""}${name}${when ? ` (${when})` : ""}`,
  );
  return names.length > 5
    ? `${names.slice(0, 4).join(", ")} and ${names.length - 4} more`
    : names.join(", ");
}
