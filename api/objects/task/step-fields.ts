// The fields that only a Run's tasks have.

import { messageOf } from "../../../system/errors.ts";
import { PathPatterns } from "../../../system/path-patterns.ts";
import type { FieldError } from "../../schema/field-error.ts";
import { argument, DATA_KEY, DNS_LABEL, named, relativePath } from "../../schema/scalars.ts";
import { array, boolean, enumOf, object, refine, string } from "../../schema/schema.ts";
import { detailsSchema } from "../reasons.ts";
import { jobSchema } from "./job.ts";

export const stepOnlyFields = {
  lock: named("One task of the namespace holds it at a time, first come first served.", DATA_KEY),
  inputs: array(
    "The files that it reads, as paths or patterns. If these and its spec, image, variables and artifacts are as in an earlier success, that result is reused.",
    refine(relativePath(""), patternProblems),
    { maxItems: 1000 },
  ),
  cache: array(
    "Folders that are kept on each node, for the pipeline's later steps and Runs.",
    object(
      "",
      {
        name: named("Steps that give the same name share it.", DNS_LABEL),
        path: argument("Where it appears, from the working folder."),
      },
      ["name", "path"],
    ),
  ),
};

export const runSetFields = {
  job: jobSchema,
  source: object(
    "It starts in a copy of its Run's checkout. A pipeline's `source` sets this.",
    { path: argument("Where a container sees it.") },
    ["path"],
  ),
  undecided: boolean("Its Run has yet to fill its spec in, from what earlier steps give."),
  verdict: object(
    "It ends so, without running. Its Run sets this.",
    {
      phase: enumOf("How it ends.", ["Skipped", "Failed"]),
      reason: enumOf("Why, in one word.", ["ConditionFalse", "DependencyNotMet", "InvalidStep"]),
      message: string("Why, for people."),
      details: detailsSchema,
    },
    ["phase", "reason", "message"],
  ),
};

export function patternProblems(pattern: string): FieldError[] {
  try {
    new PathPatterns([pattern]).matches("");
    return [];
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    return [{ path: [], message: messageOf(error) }];
  }
}

/** An artifact's path as the folder that is saved and, if it has wildcards, the pattern within that. */
export function splitGlob(path: string): { base: string; pattern?: string } {
  const parts = path.split("/");
  const first = parts.findIndex((part) => /[*?]/.test(part));
  if (first < 0) return { base: path };
  const base = parts.slice(0, first).join("/") || (path.startsWith("/") ? "/" : ".");
  return { base, pattern: parts.slice(first).join("/") };
}
