// Fills in the undecided tasks of a Run: conditions, placeholders, computed matrices and `finally`.

import { expansionOfPipeline, storedExpansionProblems } from "../../../api/objects/expansion.ts";
import { isDeleting, keyOf } from "../../../api/objects/meta.ts";
import {
  type Facts,
  mapPlaceholderFields,
  STEP_CONDITIONS,
} from "../../../api/objects/pipeline/facts.ts";
import { filled } from "../../../api/objects/pipeline/placeholders.ts";
import { copiesOf, hasComputedMatrix, type Step } from "../../../api/objects/pipeline/spec.ts";
import { combinationsOf } from "../../../api/objects/pipeline/steps.ts";
import type { Run } from "../../../api/objects/run.ts";
import { hasFinished, isStopRequested, type Task } from "../../../api/objects/task.ts";
import { gateOf } from "../../../api/objects/task/gate.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { ConditionError } from "../../../api/schema/condition.ts";
import { MAX_PIPELINE_TASKS } from "../../../api/schema/limits.ts";
import { getPath, isList, mapValues, parseJson } from "../../../system/json.ts";
import { factsOf } from "./facts.ts";
import { type PlannedStep, type RunPlan, StepTasks } from "./run-plan.ts";
import { type Copy, draftOf, orderingOf, specOf, type TaskDraft } from "./run-tasks.ts";

export interface Decision {
  task: Task;
  /** What the task becomes. */
  draft: TaskDraft;
  /** The rest of a computed matrix, which has to exist first. */
  copies: TaskDraft[];
}

type Verdict = NonNullable<TaskSpec["verdict"]>;

/** A step cannot run with what the earlier ones gave. */
class InvalidStep extends Error {}

export function isUndecided(task: Task): boolean {
  return task.spec.undecided === true && !hasFinished(task);
}

export function invalidStep(message: string): Verdict {
  return { phase: "Failed", reason: "InvalidStep", message: message.slice(0, 1000) };
}

/** For each undecided task whose dependencies have come far enough. */
export function decisionsFor(run: Run, plan: RunPlan, tasks: readonly Task[]): Decision[] {
  const undecided = tasks.filter(
    (task) =>
      isUndecided(task) &&
      !isStopRequested(task) &&
      !isDeleting(task) &&
      (run.status.result !== undefined || !plan.steps.get(stepOf(task))?.isFinal),
  );
  if (undecided.length === 0) return [];
  const decider = new Decider(run, plan, tasks);
  return undecided.flatMap((task) => decider.decide(task) ?? []);
}

function stepOf({ metadata }: Task): string {
  return metadata.labels?.[Label.step] ?? "";
}

class Decider {
  readonly #run: Run;
  readonly #plan: RunPlan;
  readonly #byKey: ReadonlyMap<string, Task>;
  readonly #byStep: StepTasks;
  #knownFacts: Facts | undefined;

  constructor(run: Run, plan: RunPlan, tasks: readonly Task[]) {
    this.#run = run;
    this.#plan = plan;
    this.#byKey = new Map(tasks.map((task) => [keyOf(task.metadata), task]));
    this.#byStep = new StepTasks(tasks);
  }

  decide(task: Task): Decision | undefined {
    const planned = this.#plan.steps.get(stepOf(task));
    if (planned === undefined || !this.#knowsCopiesBefore(planned)) return undefined;
    const { step } = planned;
    // What is outside the Run is left to the scheduler.
    const dependsOn = this.#orderingOf(planned).dependsOn?.filter(
      (each) => typeof each === "string" || !("kind" in each && each.kind),
    );
    const gate = gateOf(
      { ...task, spec: { dependsOn } },
      { task: (key) => this.#byKey.get(key), deployment: () => undefined },
    );
    if (gate.state === "waiting") return undefined;

    const index = Number(task.metadata.annotations?.[Annotation.order]) - planned.order;
    const copy = {
      planned,
      index,
      values: hasComputedMatrix(step) ? {} : (combinationsOf(step)[index] ?? {}),
    };
    if (gate.state === "never") {
      const verdict = { ...gate.cause, phase: "Skipped", reason: "DependencyNotMet" } as const;
      return { task, draft: this.#withVerdict(copy, verdict), copies: [] };
    }
    if (!hasComputedMatrix(step)) return { task, draft: this.#draftOf(copy), copies: [] };

    const [first = this.#withVerdict(copy, EMPTY_MATRIX), ...copies] = this.#expand(copy);
    const annotations = {
      ...first.metadata.annotations,
      [Annotation.copies]: String(copies.length + 1),
    };
    return { task, draft: { ...first, metadata: { ...first.metadata, annotations } }, copies };
  }

  #knowsCopiesBefore({ before }: PlannedStep): boolean {
    return before.every((name) => {
      const step = this.#plan.steps.get(name)?.step;
      return (
        step === undefined || !hasComputedMatrix(step) || !this.#byStep.of(name).some(isUndecided)
      );
    });
  }

  #expand(first: Copy): TaskDraft[] {
    const { planned } = first;
    const { step } = planned;
    try {
      // The step that was to write the list may have been skipped under the same condition.
      if (this.#isFalseForAllCopies(step)) return [this.#withVerdict(first, conditionFalse(step))];
      const matrix = mapValues(step.matrix ?? {}, (values, name) =>
        typeof values === "string" ? listIn(this.#fill(values, {}), name) : values,
      );
      this.#checkSize({ ...step, matrix });
      return combinationsOf({ ...step, matrix }).map((values, index) =>
        this.#draftOf({ planned, index, values }),
      );
    } catch (error) {
      if (!(error instanceof InvalidStep)) throw error;
      return [this.#withVerdict(first, invalidStep(error.message))];
    }
  }

  #isFalseForAllCopies(step: Step): boolean {
    if (step.if === undefined) return false;
    const readsMatrix = STEP_CONDITIONS.selectionsIn(step.if).some(
      ({ names: [root, name] }) =>
        root === "vars" && (name === undefined || Object.hasOwn(step.matrix ?? {}, name)),
    );
    return !readsMatrix && !this.#holds(step, {});
  }

  #checkSize(expanded: Step): void {
    if (
      this.#byKey.size - this.#byStep.of(expanded.name).length + copiesOf(expanded) >
      MAX_PIPELINE_TASKS
    ) {
      throw new InvalidStep("its matrix takes the Run past the limit of 5,000 tasks");
    }
    const { snapshot, variables } = this.#run.spec;
    const swap = (steps: readonly Step[] = []): Step[] =>
      steps.map((step) => (step.name === expanded.name ? expanded : step));
    const whole = { ...snapshot, tasks: swap(snapshot.tasks), finally: swap(snapshot.finally) };
    const [problem] = storedExpansionProblems(expansionOfPipeline(whole, variables));
    if (problem !== undefined) throw new InvalidStep(`with its matrix, the Run ${problem.message}`);
  }

  #draftOf(copy: Copy): TaskDraft {
    const { planned, values } = copy;
    const { run, source } = this.#facts();
    try {
      if (!this.#holds(planned.step, values)) {
        return this.#withVerdict(copy, conditionFalse(planned.step));
      }
      const lacksSource =
        this.#run.spec.snapshot.source !== undefined &&
        this.#facts().tasks["source"]?.result !== "Completed";
      const ofFinal = {
        ORCH_RUN_RESULT: String(run.result),
        ORCH_RUN_CAUSE: String(run.cause),
        ...(lacksSource && { ORCH_COMMIT: source.commit }),
      };
      const spec = specOf(this.#run, this.#plan, copy, {
        step: mapPlaceholderFields(planned.step, (text) => this.#fill(text, values)),
        copiesOf: (step) => this.#byStep.copiesOf(step),
        variables: planned.isFinal ? ofFinal : undefined,
        lacksSource,
      });
      return draftOf(this.#run, this.#plan, copy, spec);
    } catch (error) {
      if (!(error instanceof InvalidStep)) throw error;
      return this.#withVerdict(copy, invalidStep(error.message));
    }
  }

  #withVerdict(copy: Copy, verdict: Verdict): TaskDraft {
    return draftOf(this.#run, this.#plan, copy, { ...this.#orderingOf(copy.planned), verdict });
  }

  #orderingOf(planned: PlannedStep): TaskSpec {
    return orderingOf(this.#run, this.#plan, planned, (step) => this.#byStep.copiesOf(step));
  }

  #holds(step: Step, values: Copy["values"]): boolean {
    try {
      return step.if === undefined || STEP_CONDITIONS.holds(step.if, this.#facts(values));
    } catch (error) {
      if (!(error instanceof ConditionError)) throw error;
      throw new InvalidStep(`its condition \`${step.if}\` cannot be evaluated: ${error.message}`);
    }
  }

  #fill(text: string, values: Copy["values"]): string {
    return filled(text, (names) => {
      const value = getPath(this.#facts(values), names);
      if (typeof value === "string" || typeof value === "bigint") return String(value);
      throw new InvalidStep(`\${{ ${names.join(".")} }} has no value`);
    });
  }

  #facts(values: Copy["values"] = {}): Facts {
    const facts = (this.#knownFacts ??= factsOf(this.#run, this.#plan, this.#byStep));
    return { ...facts, vars: { ...facts.vars, ...values } };
  }
}

const EMPTY_MATRIX: Verdict = {
  phase: "Skipped",
  reason: "ConditionFalse",
  message: "its matrix is empty",
};

function conditionFalse(step: Step): Verdict {
  return {
    phase: "Skipped",
    reason: "ConditionFalse",
    message: `its condition \`${step.if}\` is false`,
  };
}

/** What is not text becomes JSON. */
function listIn(text: string, variable: string): string[] {
  const list = parseJson(text);
  if (!isList(list)) {
    throw new InvalidStep(
      `its matrix needs a JSON list for ${variable}, and got ${text.slice(0, 100) || "nothing"}`,
    );
  }
  return list.map((item) => (typeof item === "string" ? item : JSON.stringify(item)));
}
