import { type Deployment, isServing, isRollingOut } from "../deployment.ts";
import { refInNamespace, keyOf, controllerOf } from "../meta.ts";
import { approverOf, displayNameOf, hasStarted, isReady, phaseOf, type Task } from "../task.ts";
import { dependenciesOf, namesIn } from "./accessors.ts";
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
  | { state: "never"; message: string };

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

function edgeGate({ dependency, keys }: Edge, lookup: Lookup): Gate {
  const { kind, name, when = "Success" } = dependency;
  let unmet: string | undefined;
  let someFailed = false;
  for (const key of keys) {
    if (kind === "Deployment") {
      const deployment = lookup.deployment(key);
      const isMet = when === "Started" ? isRollingOut : isServing;
      if (deployment === undefined || !isMet(deployment)) unmet ??= key;
      continue;
    }
    const other = lookup.task(key);
    if (when === "Started" && other !== undefined && hasStarted(other)) continue;
    const phase = other === undefined ? "Pending" : phaseOf(other);
    someFailed ||= phase === "Failed";
    if (other === undefined || !isFinished(phase)) {
      if (when !== "Ready" || other === undefined || !isReady(other)) unmet ??= key;
    } else if (when !== "Failure" && when !== "Any") {
      const passed =
        phase === "Completed" ||
        (phase === "Failed" && when === "Success" && other.spec.allowFailure === true);
      if (!passed) {
        return {
          state: "never",
          message: `${displayNameOf(other)} ${phase === "Failed" ? "failed" : `was ${phase.toLowerCase()}`}`,
        };
      }
    }
  }
  if (unmet !== undefined) return { state: "waiting", on: dependency, key: unmet };
  // Copies fail as a whole if any of them does.
  return when === "Failure" && !someFailed
    ? { state: "never", message: `${name} did not fail` }
    : OPEN;
}
