// What a Run is made of.

import { type Draft, ownedBy } from "../../../api/objects/meta.ts";
import { copiesOf, PIPELINE_DEFAULTS, type Step } from "../../../api/objects/pipeline/spec.ts";
import {
  checkoutSpecOf,
  combinationsOf,
  specOfStep,
  writtenStepsOf,
} from "../../../api/objects/pipeline/steps.ts";
import type { Run } from "../../../api/objects/run.ts";
import type { Service } from "../../../api/objects/service.ts";
import type { Task } from "../../../api/objects/task.ts";
import { dependenciesOf, isGate, runtimeOf } from "../../../api/objects/task/accessors.ts";
import { COMMIT_REFERENCE, SOURCE_STEP } from "../../../api/objects/task/job.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import type { Volume } from "../../../api/objects/volume.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { sha256 } from "../../../system/digest.ts";
import { mapValues, omit } from "../../../system/json.ts";
import type { PlannedStep, RunPlan } from "./run-plan.ts";

export type TaskDraft = Draft<Task> & { metadata: { name: string }; spec: TaskSpec };

/** One of a step's tasks. `values` are its matrix's. */
export interface Copy {
  planned: PlannedStep;
  index: number;
  values: Record<string, string>;
}

export function workspaceOf(run: Run): Draft<Volume> | undefined {
  const { snapshot } = run.spec;
  if (!snapshot.workspace) return undefined;
  const runtimes = new Set(
    writtenStepsOf(snapshot)
      .map(({ step }) => specOfStep(snapshot, step))
      .filter((spec) => !isGate(spec) && runtimeOf(spec) !== "job")
      .map(runtimeOf),
  );
  const { name, namespace } = run.metadata;
  const annotations =
    runtimes.size > 0 ? { [Annotation.runtimes]: Array.from(runtimes).join() } : undefined;
  return {
    metadata: {
      name: `${name}.workspace`,
      namespace,
      labels: { [Label.run]: name },
      annotations,
      ownerReferences: [ownedBy(run)],
    },
  };
}

/** Under this its containers look a short name up first. */
function dnsScopeOf({ metadata }: Run): string {
  return `run-${sha256(metadata.uid).slice(0, 12)}`;
}

/** Each gives a service step its name within the Run. It has an address from the start, so the name never falls to the namespace's Service of that name. */
export function servicesOf(
  run: Run,
  plan: RunPlan,
): (Draft<Service> & { metadata: { name: string } })[] {
  const { name, namespace } = run.metadata;
  const scope = dnsScopeOf(run);
  return Array.from(plan.steps.values())
    .filter(({ isService }) => isService)
    .map(({ step, order }) => ({
      metadata: {
        name: `${scope}-${order}`,
        namespace,
        labels: { [Label.run]: name, [Label.project]: scope },
        annotations: { [Annotation.aliases]: step.name },
        ownerReferences: [ownedBy(run)],
      },
      spec: {
        clusterIP: "None",
        allPorts: true,
        publishNotReadyAddresses: true,
        selector: { [Label.run]: name, [Label.step]: step.name },
      },
    }));
}

/** As they are first made, in file order. */
export function tasksOf(run: Run, plan: RunPlan): TaskDraft[] {
  return Array.from(plan.steps.values()).flatMap((planned) =>
    combinationsOf(planned.step).map((values, index) => {
      const copy = { planned, index, values };
      return planned.isLate
        ? draftOf(run, plan, copy, { ...orderingOf(run, plan, planned), undecided: true })
        : draftOf(run, plan, copy, specOf(run, plan, copy));
    }),
  );
}

export function draftOf(
  run: Run,
  plan: RunPlan,
  { planned, index, values }: Copy,
  spec: TaskSpec,
): TaskDraft {
  const { name: runName, namespace } = run.metadata;
  const { pipeline, snapshot, noReuse } = run.spec;
  const { step, order, isFinal, isService } = planned;
  const shown = Object.values(values).filter((value) => !value.includes("${{"));
  const annotations = {
    [Annotation.order]: String(order + index),
    // A service would never give its turn back.
    [Annotation.parallelism]: isService ? undefined : snapshot.parallelism?.toString(),
    [Annotation.displayName]:
      shown.length === 0
        ? step.displayName
        : `${step.displayName ?? step.name} (${shown.join(", ")})`,
    [Annotation.leads]:
      plan.isFollowed(step.name) && spec.dependsOn === undefined ? "true" : undefined,
    [Annotation.variableSources]: sourcesOf(run, step, values),
    [Annotation.finally]: isFinal ? "true" : undefined,
    [Annotation.noReuse]: noReuse ? "true" : undefined,
  };
  return {
    metadata: {
      name: `${runName}.${step.name}${step.matrix === undefined ? "" : `.${index}`}`,
      namespace,
      labels: { [Label.pipeline]: pipeline, [Label.run]: runName, [Label.step]: step.name },
      annotations: Object.fromEntries(
        Object.entries(annotations).filter(
          (entry): entry is [string, string] => entry[1] !== undefined,
        ),
      ),
      ownerReferences: [ownedBy(run)],
    },
    spec,
  };
}

/** What is known of a late step only when it is decided. */
export interface Findings {
  /** With its placeholders filled in. */
  step?: Step;
  copiesOf?: (step: Step) => number;
  variables?: Record<string, string>;
  /** A `finally` step runs even if the checkout failed. */
  lacksSource?: boolean;
}

export function specOf(
  run: Run,
  plan: RunPlan,
  { planned, values }: Copy,
  found: Findings = {},
): TaskSpec {
  const { snapshot } = run.spec;
  const checkout = planned.isSource
    ? checkoutSpecOf(snapshot, run.spec.source && omit(run.spec.source, "before"))
    : undefined;
  if (checkout !== undefined) return checkout;
  const spec = specOfStep(snapshot, found.step ?? planned.step);
  const variables = { ...found.variables, ...snapshot.variables, ...run.spec.variables, ...values };
  const isNamed = plan.hasServices && runtimeOf(spec) === "docker";
  return {
    ...spec,
    ...orderingOf(run, plan, planned, found.copiesOf),
    ...(!found.lacksSource && filesOf(run, planned, spec)),
    dnsScope: spec.dnsScope ?? (isNamed ? dnsScopeOf(run) : undefined),
    variables: Object.keys(variables).length > 0 ? variables : undefined,
  };
}

/** What even a task that will not run has, with the names of steps turned into those of this Run's tasks. */
export function orderingOf(
  { metadata: { name: runName }, spec: { snapshot } }: Run,
  plan: RunPlan,
  { step, isFinal }: PlannedStep,
  count: (step: Step) => number = copiesOf,
): Pick<TaskSpec, "dependsOn" | "allowFailure"> {
  const source = snapshot.source && !isFinal ? [{ name: SOURCE_STEP }] : [];
  const dependsOn = dependenciesOf({ dependsOn: [...source, ...(step.dependsOn ?? [])] }).map(
    (dependency) => {
      const other =
        dependency.kind === undefined ? plan.steps.get(dependency.name)?.step : undefined;
      if (other === undefined) return dependency;
      const name = `${runName}.${other.name}`;
      return dependency.when === undefined && other.matrix === undefined
        ? name
        : { name, when: dependency.when, copies: other.matrix && count(other) };
    },
  );
  const allowFailure =
    step.allowFailure ?? (step.approval ? undefined : snapshot.defaults?.allowFailure);
  return {
    dependsOn: dependsOn.length > 0 ? dependsOn : undefined,
    ...(allowFailure && { allowFailure }),
  };
}

/** Its workspace and its source. */
function filesOf(
  { metadata, spec: { snapshot } }: Run,
  { isService }: PlannedStep,
  spec: TaskSpec,
): TaskSpec {
  if (spec.job?.uses !== undefined) return {};
  const path =
    (typeof snapshot.workspace === "object" ? snapshot.workspace.path : undefined) ??
    PIPELINE_DEFAULTS.workspacePath;
  const workspace = snapshot.workspace ? { volume: `${metadata.name}.workspace`, path } : undefined;
  if (snapshot.source === undefined || isGate(spec)) return { workspace };
  // A server's image expects to start in its own working folder.
  const isLeftAlone = isService && (spec.command ?? spec.args ?? workspace) === undefined;
  return {
    workspace,
    source: isLeftAlone ? undefined : { path },
    env: { ORCH_COMMIT: COMMIT_REFERENCE, ...spec.env },
  };
}

function sourcesOf(
  { spec: { snapshot, variables } }: Run,
  step: Step,
  matrix: Record<string, string>,
): string | undefined {
  const layers: [string, Record<string, string> | undefined][] = [
    ["pipeline variables", snapshot.variables],
    ["run variables", variables],
    ["matrix", matrix],
    ["pipeline env", snapshot.env],
    ["pipeline defaults", snapshot.defaults?.env],
    ["task env", step.env],
  ];
  const sources = layers.flatMap(([source, layer = {}]) =>
    Object.entries(mapValues(layer, () => source)),
  );
  return sources.length === 0 ? undefined : JSON.stringify(Object.fromEntries(sources));
}
