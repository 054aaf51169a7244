// What a step's `if` and placeholders can read, and the check that they name nothing else.

import { ConditionError, Conditions, type Selection } from "../../schema/condition.ts";
import { didYouMean, type FieldError, type Path } from "../../schema/field-error.ts";
import { ReferenceSyntaxError } from "../task/references.ts";
import { hasPlaceholder, placeholdersIn } from "./placeholders.ts";
import type { PipelineSpec, Step } from "./spec.ts";

const RUN_FACTS = ["id", "number", "pipeline", "trigger", "result", "cause"] as const;
const SOURCE_FACTS = ["git", "ref", "branch", "tag", "commit"] as const;
const STEP_FACTS = ["result", "outputs"] as const;

export type Facts = {
  vars: Record<string, string>;
  tasks: Record<string, { result: string; outputs: Record<string, string> }>;
  run: Record<(typeof RUN_FACTS)[number], string | bigint>;
  source: Record<(typeof SOURCE_FACTS)[number], string>;
};

export const STEP_CONDITIONS = new Conditions({
  vars: "map<string, string>",
  tasks: "map<string, dyn>",
  run: "map<string, dyn>",
  source: "map<string, string>",
});

export const WEBHOOK_CONDITIONS = new Conditions({ event: "string", body: "dyn" });

/** The step with `change` applied to each text that may hold placeholders. */
export function mapPlaceholderFields(
  step: Step,
  change: (text: string, path: Path) => string,
): Step {
  const one = (text: string | undefined, ...path: string[]): string | undefined =>
    text === undefined ? undefined : change(text, path);
  const each = (
    texts: Record<string, string> | undefined,
    ...path: string[]
  ): Record<string, string> | undefined =>
    texts &&
    Object.fromEntries(
      Object.entries(texts).map(([name, text]) => [name, change(text, [...path, name])]),
    );
  const { build, deploy, uses } = step;
  return {
    ...step,
    ...(step.image !== undefined && { image: one(step.image, "image") }),
    build: build && {
      ...build,
      args: each(build.args, "build", "args"),
      push: build.push?.map((name) => change(name, ["build", "push"])),
    },
    deploy: deploy && { ...deploy, project: one(deploy.project, "deploy", "project") },
    uses: uses && { ...uses, variables: each(uses.variables, "uses", "variables") },
  };
}

/** Each text of a step that has placeholders, a computed matrix's among them. */
export function placeholderFieldsOf(step: Step): { text: string; path: Path }[] {
  const found = Object.entries(step.matrix ?? {}).flatMap(
    ([name, text]): { text: string; path: Path }[] =>
      typeof text === "string" ? [{ text, path: ["matrix", name] }] : [],
  );
  mapPlaceholderFields(step, (text, path) => {
    if (hasPlaceholder(text)) found.push({ text, path });
    return text;
  });
  return found;
}

export interface FactScope {
  pipeline: PipelineSpec;
  isFinal: boolean;
  /** Why the step cannot read this other one, if it cannot. */
  whyUnreadable(other: string): string | undefined;
}

export function factProblems(step: Step, scope: FactScope): FieldError[] {
  const problems = placeholderFieldsOf(step).flatMap(({ text, path }) => {
    if (!hasPlaceholder(text)) {
      return [{ path, message: "must be a list, or ${{ tasks.STEP.outputs.KEY }}" }];
    }
    let placeholders: string[][];
    try {
      placeholders = placeholdersIn(text);
    } catch (error) {
      if (!(error instanceof ReferenceSyntaxError)) throw error;
      return [{ path, message: error.message }];
    }
    return placeholders.flatMap((names) => {
      const isWhole =
        names.length === (names[0] === "tasks" ? 3 + Number(names[2] === "outputs") : 2);
      const message =
        isWhole && /^(vars|tasks|run|source)$/.test(names[0] ?? "")
          ? whyUnknown({ names, isOptional: false }, step, scope)
          : `\${{ ${names.join(".").slice(0, 200)} }} must be tasks.STEP.outputs.KEY, vars.NAME, source.FACT or run.FACT`;
      return message === undefined ? [] : [{ path, message }];
    });
  });
  return [
    ...problems,
    ...conditionProblems(STEP_CONDITIONS, step.if, (each) => whyUnknown(each, step, scope)),
  ];
}

export function conditionProblems(
  conditions: Conditions,
  expression: string | undefined,
  whyWrong: (selection: Selection) => string | undefined = () => undefined,
): FieldError[] {
  if (expression === undefined) return [];
  try {
    const messages = conditions.selectionsIn(expression).flatMap((each) => whyWrong(each) ?? []);
    return Array.from(new Set(messages), (message) => ({ path: ["if"], message }));
  } catch (error) {
    if (!(error instanceof ConditionError)) throw error;
    const hint = hasPlaceholder(expression) ? "; write the expression without ${{ }}" : "";
    return [{ path: ["if"], message: error.message + hint }];
  }
}

function whyUnknown(
  { names: [root, name, fact], isOptional }: Selection,
  step: Step,
  { pipeline, isFinal, whyUnreadable }: FactScope,
): string | undefined {
  if (name === undefined) return undefined;
  const unlessAmong = (
    owner: string,
    wanted: string,
    known: readonly string[],
  ): string | undefined =>
    known.includes(wanted)
      ? undefined
      : `there is no ${owner}.${wanted}${didYouMean(wanted, known) || `; there is ${known.join(", ")}`}`;
  switch (root) {
    case "vars": {
      const layers = [pipeline.variables, pipeline.webhook?.variables, step.matrix];
      if (isOptional || layers.some((layer = {}) => Object.hasOwn(layer, name))) return undefined;
      const hint = didYouMean(
        name,
        layers.flatMap((layer = {}) => Object.keys(layer).slice(0, 100)),
      );
      return `there is no vars.${name}${hint || "; give it a default under the pipeline's variables"}`;
    }
    case "tasks":
      return whyUnreadable(name) ?? (fact && unlessAmong(`tasks.${name}`, fact, STEP_FACTS));
    case "run":
      return !isFinal && (name === "result" || name === "cause")
        ? `run.${name} is known only to the steps under finally`
        : unlessAmong("run", name, RUN_FACTS);
    case "source":
      return pipeline.source
        ? unlessAmong("source", name, SOURCE_FACTS)
        : "the pipeline has no source";
    default:
      return undefined;
  }
}
