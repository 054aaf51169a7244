import { sameJson, unsafeCast } from "../../system/json.ts";
import { type Client, MAX_CONFLICTS } from "../client/client.ts";
import { diagnosticsFor, InvalidInput } from "../formats/diagnostic.ts";
import { type ApiObject, isDeleting, titleOf } from "../objects/meta.ts";
import type { FieldError } from "../schema/field-error.ts";
import { mergePatch } from "../wire/merge-patch.ts";
import { ApiError, isApiError, ignoreErrors } from "../wire/status.ts";
import type { ValidatedManifest } from "./check.ts";
import { merged } from "./merge.ts";
import { checkSameProject } from "./project.ts";

export interface Applied {
  manifest: ValidatedManifest;
  before: ApiObject | undefined;
  after: ApiObject;
  verb: "created" | "configured" | "unchanged";
}

/** Annotations that go into the same write, and are no part of the manifest. Null removes one. */
export type Annotate = (before: ApiObject | undefined) => Record<string, string | null>;

function annotated(object: ApiObject, annotations: ReturnType<Annotate>): ApiObject {
  return unsafeCast<ApiObject>(mergePatch(object, { metadata: { annotations } }));
}

/** The server has said no to an object that is not malformed. */
export class ApplyRefused extends Error {
  /** Whether it may say yes in a moment, as when an object of that name is still being deleted. */
  readonly mayPass: boolean;

  constructor(message: string, mayPass: boolean) {
    super(message);
    this.mayPass = mayPass;
  }
}

export function isRefusal(error: unknown): error is ApiError {
  return error instanceof ApiError && error.code !== 401 && error.code < 500;
}

export function verbFor(before: ApiObject | undefined, after: ApiObject): Applied["verb"] {
  if (before === undefined) return "created";
  return sameJson(before, after) ? "unchanged" : "configured";
}

export async function write(
  client: Client,
  manifest: ValidatedManifest,
  { annotate, dryRun }: { annotate: Annotate; dryRun?: boolean },
): Promise<Applied> {
  for (let conflicts = 0; ; conflicts++) {
    const before = await ignoreErrors(
      ["StorageReadError"],
      client.find(manifest.kind, manifest.object.metadata),
    );
    checkSameProject(manifest, before);
    if (before !== undefined && isDeleting(before)) {
      throw new ApiError(
        "Conflict",
        `${titleOf(before)} is being deleted; apply it again once it has gone`,
      );
    }
    try {
      const object = annotated(merged(manifest.object, before), annotate(before));
      const after = await (before === undefined
        ? client.create(manifest.kind, object, { dryRun })
        : client.update(manifest.kind, object, { dryRun }));
      return {
        manifest,
        before,
        after,
        verb: verbFor(before, after),
      };
    } catch (error) {
      if (!isApiError(error, "Conflict", "AlreadyExists") || conflicts === MAX_CONFLICTS) {
        throw error;
      }
    }
  }
}

export function refusalOf(
  refusals: readonly { manifest: ValidatedManifest; error: ApiError }[],
): Error {
  const problemsOf = (error: ApiError): readonly FieldError[] =>
    error.problems.length > 0 ? error.problems : [{ path: [], message: error.message }];
  const invalidInput = new InvalidInput(
    refusals.flatMap(({ manifest, error }) => diagnosticsFor(manifest, problemsOf(error))),
  );
  const invalid = refusals.every(({ error }) =>
    isApiError(error, "Invalid", "BadRequest", "RequestEntityTooLarge"),
  );
  const mayPass = refusals.every(({ error }) => isApiError(error, "Conflict"));
  return invalid ? invalidInput : new ApplyRefused(invalidInput.message, mayPass);
}
