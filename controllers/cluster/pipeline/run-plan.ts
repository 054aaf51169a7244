import { placeholderFieldsOf } from "../../../api/objects/pipeline/facts.ts";
import { copiesOf, hasComputedMatrix, type Step } from "../../../api/objects/pipeline/spec.ts";
import {
  sourceStepOf,
  specOfStep,
  stepsBefore,
  withSharedEnv,
  writtenStepsOf,
} from "../../../api/objects/pipeline/steps.ts";
import type { Run } from "../../../api/objects/run.ts";
import type { Task } from "../../../api/objects/task.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { Multimap } from "../../../system/multimap.ts";

export interface PlannedStep {
  step: Step;
  /** The place of its first task in file order. */
  order: number;
  isSource: boolean;
  isFinal: boolean;
  isService: boolean;
  /** Its tasks are made undecided, and filled in once the steps before it have given what that takes. */
  isLate: boolean;
  /** The steps that it waits for. */
  before: string[];
}

/** A Run's steps, with the checkout first and the `finally` ones last. */
export class RunPlan {
  readonly steps = new Map<string, PlannedStep>();
  readonly hasServices: boolean;
  readonly #followers = new Multimap<string, string>();

  constructor({ spec: { snapshot } }: Run) {
    const source = sourceStepOf(snapshot);
    const written = writtenStepsOf(snapshot);
    const lean = withSharedEnv(snapshot, {});
    const computed = new Set(
      written.filter(({ step }) => hasComputedMatrix(step)).map(({ step }) => step.name),
    );
    let order = 0;
    for (const { step, isFinal } of [
      ...source.map((each) => ({ step: each, isFinal: false })),
      ...written,
    ]) {
      const isSource = source.includes(step);
      const before = [
        ...(isSource || isFinal ? [] : source.map(({ name }) => name)),
        ...stepsBefore(step),
      ];
      const isLate =
        isFinal ||
        step.if !== undefined ||
        placeholderFieldsOf(step).length > 0 ||
        before.some((name) => computed.has(name));
      const isService = !isSource && specOfStep(lean, step).restartPolicy === "Always";
      this.steps.set(step.name, { step, order, isSource, isFinal, isService, isLate, before });
      for (const name of before) this.#followers.add(name, step.name);
      order += copiesOf(step);
    }
    this.hasServices = Array.from(this.steps.values()).some(({ isService }) => isService);
  }

  isFollowed(name: string): boolean {
    return this.#followers.get(name).size > 0;
  }

  descendantsOf(names: Iterable<string>): Set<string> {
    return reachable(names, (name) => this.#followers.get(name));
  }

  ancestorsOf(names: Iterable<string>): Set<string> {
    return reachable(names, (name) => this.steps.get(name)?.before ?? []);
  }
}

function reachable(from: Iterable<string>, next: (name: string) => Iterable<string>): Set<string> {
  const found = new Set(Array.from(from).flatMap((name) => Array.from(next(name))));
  for (const name of found) for (const other of next(name)) found.add(other);
  return found;
}

/** A Run's tasks, by step. */
export class StepTasks {
  readonly #byStep = new Multimap<string | undefined, Task>();

  constructor(tasks: Iterable<Task>) {
    for (const task of tasks) this.#byStep.add(task.metadata.labels?.[Label.step], task);
  }

  of(step: string): Task[] {
    return Array.from(this.#byStep.get(step));
  }

  /** The first is looked for too, since the count of a computed matrix goes with it. */
  lacksAnyOf({ step, order }: PlannedStep): boolean {
    const tasks = this.of(step.name);
    const isFirst = ({ metadata }: Task): boolean =>
      metadata.annotations?.[Annotation.order] === String(order);
    return tasks.length < this.copiesOf(step) || (hasComputedMatrix(step) && !tasks.some(isFirst));
  }

  /** How many it should have. The first task of a computed matrix says so, once it is decided. */
  copiesOf(step: Step): number {
    if (!hasComputedMatrix(step)) return copiesOf(step);
    const counts = this.of(step.name).map(
      ({ metadata }) => metadata.annotations?.[Annotation.copies],
    );
    return Number(counts.find((count) => count !== undefined) ?? 1);
  }
}
