import {
  duplicates,
  type FieldError,
  problemIf,
  withPathPrefix,
} from "../../schema/field-error.ts";
import { escapes } from "../../schema/scalars.ts";
import { SourceArtifact } from "./job.ts";
import type { TaskSpec } from "./spec.ts";
import { patternProblems, splitGlob } from "./step-fields.ts";

/** All that a step which builds, deploys or uses may set. A job runs on the host with no host access, so nothing here may run a command or name a file there. */
export const JOB_FIELDS = [
  "env",
  "envFrom",
  "imagePullSecrets",
  "retries",
  "backoff",
  "timeout",
  "terminationGracePeriodSeconds",
  "dependsOn",
  "allowFailure",
  "approval",
  "nodeName",
  "nodeSelector",
  "nodeRequirements",
  "tolerations",
  "priority",
  "placement",
  "onNodeLoss",
  "fetch",
  "lock",
] as const;

const SET_BY_RUN = ["job", "variables", "workspace", "source", "injectApiToken", "artifacts"];
const ALLOWED_IN_JOB = new Set<string>([...JOB_FIELDS, ...SET_BY_RUN]);

export function jobProblems(spec: TaskSpec): FieldError[] {
  const message = "has no meaning in a step that builds, deploys or uses a pipeline";
  const isAllowed = (field: string): boolean =>
    ALLOWED_IN_JOB.has(field) || (field === "volumes" && spec.job?.backup !== undefined);
  const isOfCheckout = (path: string): boolean =>
    spec.job?.checkout !== undefined && Object.hasOwn(SourceArtifact, path);
  return [
    ...Object.entries(spec).flatMap(([field, value]) =>
      problemIf(value !== undefined && !isAllowed(field), [field], message),
    ),
    ...problemIf(
      spec.artifacts?.some(({ path }) => !isOfCheckout(path)) ?? false,
      ["artifacts"],
      message,
    ),
    ...problemIf(
      spec.job?.checkout !== undefined &&
        (spec.fetch ?? spec.source ?? spec.workspace) !== undefined,
      ["job", "checkout"],
      "starts in an empty folder",
    ),
    ...pathsOutside(spec),
  ];
}

/** For a task that runs on the host. */
export function pathsOutside(spec: TaskSpec): FieldError[] {
  return (["fetch", "cache"] as const).flatMap((field) =>
    (spec[field] ?? []).flatMap(({ name, path = name }, i) =>
      problemIf(escapes(path), [field, i, "path"], "must be inside the working folder"),
    ),
  );
}

export function stepFieldProblems(spec: TaskSpec): FieldError[] {
  const isService = spec.restartPolicy === "Always";
  return [
    ...problemIf(
      isService && spec.inputs !== undefined,
      ["inputs"],
      "has no meaning for a service, which leaves no result",
    ),
    ...problemIf(
      spec.workspace !== undefined && spec.inputs !== undefined,
      ["inputs"],
      "does not go with the pipeline's workspace, in which a reused step would leave nothing; pass files as artifacts",
    ),
    ...duplicates(
      spec.cache,
      ({ name }) => name,
      (i) => ["cache", i, "name"],
    ),
    ...(spec.artifacts ?? []).flatMap(({ path }, i) => {
      const { base, pattern } = splitGlob(path);
      if (pattern === undefined) return [];
      return withPathPrefix(
        ["artifacts", i, "path"],
        [
          ...patternProblems(pattern),
          ...problemIf(base === "/", [], "must begin with a folder's name"),
        ],
      );
    }),
  ];
}
