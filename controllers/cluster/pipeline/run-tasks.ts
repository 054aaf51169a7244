import { type Draft, ownedBy } from "../../../api/objects/meta.ts";
import { copiesOf, PIPELINE_DEFAULTS, type Step } from "../../../api/objects/pipeline/spec.ts";
import { combinationsOf, specOfStep } from "../../../api/objects/pipeline/steps.ts";
import type { Run } from "../../../api/objects/run.ts";
import type { Task } from "../../../api/objects/task.ts";
import { dependenciesOf, isGate, runtimeOf } from "../../../api/objects/task/accessors.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import type { Volume } from "../../../api/objects/volume.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { mapValues } from "../../../system/json.ts";

// What a Run is made of.

export function workspaceOf(run: Run): Draft<Volume> | undefined {
  const { snapshot } = run.spec;
  if (!snapshot.workspace) return undefined;
  const runtimes = new Set(
    snapshot.tasks
      .map((step) => specOfStep(snapshot, step))
      .filter((spec) => !isGate(spec))
      .map(runtimeOf),
  );
  const { name, namespace } = run.metadata;
  const annotations = { [Annotation.runtimes]: Array.from(runtimes).join() };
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

/** In file order. */
export function tasksOf(run: Run): (Draft<Task> & { metadata: { name: string } })[] {
  const { name: runName, namespace } = run.metadata;
  const { pipeline, snapshot } = run.spec;
  const steps = new Map(snapshot.tasks.map((step) => [step.name, step]));
  const copies = snapshot.tasks.flatMap((step) =>
    combinationsOf(step).map((values, copy) => ({ step, values, copy })),
  );

  const followed = new Set(snapshot.tasks.flatMap(dependenciesOf).map(({ name }) => name));

  return copies.map(({ step, values, copy }, order) => {
    const display =
      step.matrix === undefined
        ? step.displayName
        : `${step.displayName ?? step.name} (${Object.values(values).join(", ")})`;
    const variables = { ...snapshot.variables, ...run.spec.variables, ...values };
    const spec = specOfStep(snapshot, step);
    const annotations = {
      [Annotation.order]: String(order),
      // A service would never give its turn back.
      [Annotation.parallelism]:
        spec.restartPolicy === "Always" ? undefined : snapshot.parallelism?.toString(),
      [Annotation.displayName]: display,
      [Annotation.leads]:
        followed.has(step.name) && dependenciesOf(step).length === 0 ? "true" : undefined,
      [Annotation.variableSources]: sourcesOf(run, step, values),
    };
    return {
      metadata: {
        name: `${runName}.${step.name}${step.matrix === undefined ? "" : `.${copy}`}`,
        namespace,
        labels: { [Label.pipeline]: pipeline, [Label.run]: runName, [Label.step]: step.name },
        annotations: Object.fromEntries(
          Object.entries(annotations).filter(
            (entry): entry is [string, string] => entry[1] !== undefined,
          ),
        ),
        ownerReferences: [ownedBy(run)],
      },
      spec: {
        ...spec,
        ...wiring(run, step, steps),
        variables: Object.keys(variables).length > 0 ? variables : undefined,
      },
    };
  });
}

/** Turns the names of steps into the names of this Run's objects. */
function wiring(
  { metadata: { name: runName }, spec: { snapshot } }: Run,
  step: Step,
  steps: ReadonlyMap<string, Step>,
): TaskSpec {
  const dependsOn = dependenciesOf(step).map((dependency) => {
    const other = dependency.kind === undefined ? steps.get(dependency.name) : undefined;
    if (other === undefined) return dependency;
    const name = `${runName}.${other.name}`;
    return dependency.when === undefined && other.matrix === undefined
      ? name
      : { name, when: dependency.when, copies: other.matrix && copiesOf(other) };
  });
  const path =
    (typeof snapshot.workspace === "object" ? snapshot.workspace.path : undefined) ??
    PIPELINE_DEFAULTS.workspacePath;
  return {
    dependsOn: dependsOn.length > 0 ? dependsOn : undefined,
    workspace: snapshot.workspace ? { volume: `${runName}.workspace`, path } : undefined,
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
