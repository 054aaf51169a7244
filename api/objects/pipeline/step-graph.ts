import {
  didYouMean,
  duplicates,
  type FieldError,
  type Path,
  problemIf,
} from "../../schema/field-error.ts";
import { describeCycle, findCycle } from "../cycles.ts";
import { dependenciesOf } from "../task/accessors.ts";
import { SOURCE_STEP } from "../task/job.ts";
import { copiesOf, hasComputedMatrix, type PipelineSpec, type Step } from "./spec.ts";
import { stepsBefore, type WrittenStep, writtenStepsOf } from "./steps.ts";

const MAX_SUGGESTIONS = 20;

/** Which steps wait for which. All come after the checkout, and the `finally` ones after all the others. */
export class StepGraph {
  readonly #hasSource: boolean;
  readonly #written: readonly WrittenStep[];
  readonly #steps: ReadonlyMap<string, WrittenStep & { bit: bigint }>;
  /** By step, the bits of all the steps that it depends on, however indirectly. */
  readonly #ancestors = new Map<string, bigint>();
  #suggestions = 0;

  constructor(pipeline: PipelineSpec) {
    this.#hasSource = pipeline.source !== undefined;
    this.#written = writtenStepsOf(pipeline);
    this.#steps = new Map(
      this.#written.map((each, i) => [each.step.name, { ...each, bit: 1n << BigInt(i) }]),
    );
  }

  /** Call this first. Nothing else can be asked of a graph that has any. */
  problems(): FieldError[] {
    const problems = duplicates(
      this.#written,
      ({ step }) => step.name,
      (i) => [...(this.#written[i]?.path ?? []), "name"],
    );
    for (const { step, path, isFinal } of this.#written) {
      problems.push(
        ...problemIf(
          this.#isSource(step.name),
          [...path, "name"],
          "is the name of the step that checks the source out",
        ),
      );
      for (const [i, { kind, name }] of dependenciesOf(step).entries()) {
        if (kind !== undefined || problems.length > MAX_SUGGESTIONS) continue;
        const message = this.#whyNoDependency(name, isFinal);
        if (message !== undefined) problems.push({ path: [...path, "dependsOn", i], message });
      }
    }
    if (problems.length > 0) return problems;

    const before = (name: string): string[] => stepsBefore(this.#steps.get(name)?.step ?? { name });
    const cycle = findCycle(this.#steps.keys(), before, (name) => {
      const bits = before(name).reduce(
        (all, each) => all | (this.#steps.get(each)?.bit ?? 0n) | (this.#ancestors.get(each) ?? 0n),
        0n,
      );
      this.#ancestors.set(name, bits);
    });
    if (cycle === undefined) return [];
    const path = [...(this.#steps.get(cycle[0] ?? "")?.path ?? []), "dependsOn"];
    const shown = cycle.map((name) => this.#steps.get(name)?.step.displayName ?? name);
    return [{ path, message: describeCycle(shown) }];
  }

  /** A result exists in time only if it comes from a step that this one waits for. */
  whyUnreadable(step: Step, name: string): string | undefined {
    if (this.#isSource(name)) return undefined;
    const other = this.#steps.get(name);
    if (other === undefined) return this.#noSuchStep(name);
    const isEarlier =
      (this.#steps.get(step.name)?.isFinal === true && !other.isFinal) ||
      ((this.#ancestors.get(step.name) ?? 0n) & other.bit) !== 0n;
    return isEarlier
      ? undefined
      : `"${step.name}" does not depend on "${name}"; add it to dependsOn`;
  }

  /** `written` is the step, or the copy of one, whose output or artifact is wanted. */
  sourceProblems(step: Step, written: string, path: Path, what: string): FieldError[] {
    const [name = "", copy] = written.split(".");
    return [this.whyUnreadable(step, name), this.#whyWrongCopy(name, copy)].flatMap((why) =>
      why === undefined ? [] : [{ path, message: `${what}: ${why}` }],
    );
  }

  #whyWrongCopy(name: string, copy: string | undefined): string | undefined {
    const step = this.#steps.get(name)?.step;
    if (step === undefined) return undefined;
    if (step.matrix === undefined) {
      return copy === undefined ? undefined : `"${name}" has no matrix`;
    }
    if (hasComputedMatrix(step)) {
      return copy === undefined ? `name one copy, such as ${name}.0` : undefined;
    }
    const copies = copiesOf(step);
    return Number(copy) < copies
      ? undefined
      : `name one copy, from ${name}.0 to ${name}.${copies - 1}`;
  }

  #whyNoDependency(name: string, isFinal: boolean): string | undefined {
    const other = this.#steps.get(name);
    if (other === undefined) {
      return this.#isSource(name)
        ? "every step waits for the source anyway"
        : this.#noSuchStep(name);
    }
    if (other.isFinal === isFinal) return undefined;
    return isFinal
      ? `a finally step comes after "${name}" anyway; to go by its result, use \`if\``
      : `"${name}" is a finally step, and comes after all the others`;
  }

  #isSource(name: string): boolean {
    return this.#hasSource && name === SOURCE_STEP;
  }

  /** Each suggestion reads every name, so only the first few get one. */
  #noSuchStep(name: string): string {
    const choices = this.#suggestions++ < MAX_SUGGESTIONS ? Array.from(this.#steps.keys()) : [];
    return `there is no step "${name}"${didYouMean(name, choices)}`;
  }
}
