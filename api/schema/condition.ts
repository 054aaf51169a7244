// An `if`: a CEL expression that is true or false.

import type { Environment } from "@marcbachmann/cel-js";
import { getPath, isList } from "../../system/json.ts";
import { celEnvironment, compile, firstLine, withinBudget } from "./cel-programs.ts";
import { type Schema, string } from "./schema.ts";

export class ConditionError extends Error {}

/** Names that follow each other, as in `tasks["unit-test"].result`. */
export interface Selection {
  names: string[];
  /** Under `has()` or after `.?`, so its last name need not exist. */
  isOptional: boolean;
}

export function conditionSchema(description: string): Schema<string> {
  return string(description, { minLength: 1, maxLength: 4096 });
}

/** The conditions over one set of variables. Both methods throw a ConditionError. */
export class Conditions {
  readonly #variables: Record<string, string>;
  #made: Environment | undefined;

  /** `variables` has the CEL type of each. */
  constructor(variables: Record<string, string>) {
    this.#variables = variables;
  }

  /** What an expression reads, as far as that is written out. */
  selectionsIn(expression: string): Selection[] {
    return explained(() => {
      const program = compile(this.#environment(), expression);
      const { type } = program.check();
      if (type !== "bool" && type !== "dyn") {
        throw new Error(`it must be true or false, and is a ${type}`);
      }
      return selectionsUnder(program.ast, false);
    });
  }

  holds(expression: string, values: Record<string, unknown>): boolean {
    return explained(() => {
      const program = compile(this.#environment(), expression);
      let result: unknown;
      withinBudget(() => (result = program(values)));
      if (typeof result !== "boolean") throw new Error("it is neither true nor false");
      return result;
    });
  }

  /** Most commands have no use for one, and it takes a moment to make. */
  #environment(): Environment {
    return (this.#made ??= celEnvironment(this.#variables));
  }
}

function explained<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw new ConditionError(firstLine(error).slice(0, 300));
  }
}

/** A node of the syntax tree has an `op` and its `args`. */
function partsOf(node: unknown): { op: unknown; args: unknown } {
  const isNode = typeof node === "object" && node !== null && "op" in node && "args" in node;
  return isNode ? { op: node.op, args: node.args } : { op: undefined, args: undefined };
}

function selectionsUnder(node: unknown, isOptional: boolean): Selection[] {
  if (isList(node)) return node.flatMap((each) => selectionsUnder(each, isOptional));
  const { op, args } = partsOf(node);
  if (op === undefined || op === "value") return [];
  const names = namesOf(node);
  if (names !== undefined) {
    return [{ names, isOptional: isOptional || op === ".?" || op === "[?]" }];
  }
  return selectionsUnder(args, op === "call" && getPath(args, [0]) === "has");
}

function namesOf(node: unknown): string[] | undefined {
  const { op, args } = partsOf(node);
  if (op === "id") return [String(args)];
  if (!isList(args) || !/^(\.\??|\[\??\])$/.test(String(op))) return undefined;
  const [owner, field] = args;
  const index = partsOf(field);
  const name = index.op === "value" ? index.args : field;
  const before = namesOf(owner);
  return before && typeof name === "string" ? [...before, name] : undefined;
}
