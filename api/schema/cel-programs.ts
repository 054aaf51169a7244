// Compiles and runs users' CEL, in bounded time.

import { createContext, Script } from "node:vm";
import { Environment, type ParseResult } from "@marcbachmann/cel-js";
import { codeOf, messageOf } from "../../system/errors.ts";
import { linearPattern } from "./keywords.ts";

const BUDGET_MS = 500;

/** `variables` has the type of each. */
export function celEnvironment(variables: Record<string, string>): Environment {
  const environment = new Environment({
    homogeneousAggregateLiterals: false,
    enableOptionalTypes: true,
  });
  for (const [name, type] of Object.entries(variables)) environment.registerVariable(name, type);
  return environment.registerFunction(
    "string.matchesLinearly(string): bool",
    (text: string, pattern: string) => linearPattern(pattern).test(text),
  );
}

/** Throws if the expression is not valid, or calls a function that we do not have. */
export function compile(environment: Environment, expression: string): ParseResult {
  // The library's own `matches` backtracks. String literals are matched first, to be left alone.
  const source = expression.replaceAll(
    /'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\.matches\(/gs,
    (token) => (token === ".matches(" ? ".matchesLinearly(" : token),
  );
  const program = environment.parse(source);
  const { error } = program.check();
  if (error !== undefined) throw error;
  return program;
}

export class OverBudget extends Error {}

let watchdog: { script: Script; context: { work?: () => void } } | undefined;

/** A script's timeout is the one way to interrupt synchronous code. */
export function withinBudget(work: () => void): void {
  watchdog ??= { script: new Script("work()"), context: createContext({}) };
  watchdog.context.work = work;
  try {
    watchdog.script.runInContext(watchdog.context, { timeout: BUDGET_MS });
  } catch (error) {
    if (codeOf(error) !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error;
    throw new OverBudget(`ran past the limit of ${BUDGET_MS}ms`);
  }
}

/** The library's messages go on to quote the expression. */
export function firstLine(error: unknown): string {
  return messageOf(error).split("\n")[0] ?? "";
}
