import {
  getPath,
  isObject,
  type JsonObject,
  omit,
  sameJson,
  unsafeCast,
} from "../../../system/json.ts";
import { checkObject } from "../../objects/check.ts";
import { type Definition, resourceOf } from "../../objects/definition.ts";
import {
  type ApiObject,
  type DraftMetadata,
  isDeleting,
  type Metadata,
  metadataSchema,
} from "../../objects/meta.ts";
import { Annotation } from "../../objects/well-known.ts";
import { validate } from "../../schema/validate.ts";
import {
  formatPath,
  type FieldError,
  problemIf,
  withPathPrefix,
} from "../../schema/field-error.ts";
import { ApiError, invalid } from "../../wire/status.ts";

// Pure functions from what a client sent to what will be stored.

export interface Strictness {
  /** What an unknown field gets. It is never stored. Defaults to a warning. */
  fieldValidation?: "Strict" | "Warn" | "Ignore";
  warn?(warning: string): void;
}

type Stamp = Pick<Metadata, "uid" | "creationTimestamp">;

export function prepareForCreate(
  definition: Definition,
  input: JsonObject,
  stamp: Stamp,
  how: Strictness,
): ApiObject {
  const object = checkedOrRefused(definition, withoutStatus(definition, input), undefined, how);
  const metadata = { ...clientPart(object.metadata), ...stamp, generation: 1, resourceVersion: "" };
  return {
    ...object,
    metadata,
    ...(definition.hasStatus && !definition.custom
      ? { status: definition.initialStatus ?? {} }
      : {}),
  };
}

export function prepareForUpdate(
  definition: Definition,
  input: JsonObject,
  old: ApiObject,
  how: Strictness,
): ApiObject {
  checkPreconditions(definition, input["metadata"], old);
  const wanted = withoutStatus(definition, input);
  // If only metadata changes, the rest is not judged again: an object that a stricter schema has
  // overtaken must still be able to lose its finalizers.
  const untouched = sameJson(bodyOf(definition, wanted), bodyOf(definition, old));
  const object = untouched
    ? {
        ...old,
        metadata: unsafeCast<Metadata>(
          validateOrRefuse(definition, old, "metadata", input["metadata"], how),
        ),
      }
    : checkedOrRefused(definition, wanted, old, how);

  const earlier = new Set(old.metadata.finalizers);
  const added = (object.metadata.finalizers ?? []).filter((each) => !earlier.has(each));
  refuseIf(
    definition,
    old,
    problemIf(
      isDeleting(old) && added.length > 0,
      ["metadata", "finalizers"],
      "cannot grow once deletion has begun",
    ),
  );

  const restarted =
    object.metadata.annotations?.[Annotation.restart] !==
    old.metadata.annotations?.[Annotation.restart];
  const changed = restarted || !sameJson(bodyOf(definition, object), bodyOf(definition, old));
  const metadata = {
    ...old.metadata,
    ...clientPart(object.metadata),
    generation: old.metadata.generation + Number(changed),
  };
  return {
    ...object,
    metadata,
    ...(definition.hasStatus ? { status: getPath(old, ["status"]) } : {}),
  };
}

export function prepareForStatusUpdate(
  definition: Definition,
  input: JsonObject,
  old: ApiObject,
  how: Strictness,
): ApiObject {
  checkPreconditions(definition, input["metadata"], old);
  const object = {
    ...old,
    status: validateOrRefuse(definition, old, "status", input["status"] ?? {}, how),
  };
  refuseIf(definition, old, definition.validateStatus?.(object, old) ?? []);
  return object;
}

export function checkPreconditions(definition: Definition, given: unknown, old: ApiObject): void {
  for (const field of ["uid", "resourceVersion"] as const) {
    const expected = getPath(given, [field]);
    if (
      expected === undefined ||
      expected === null ||
      expected === "" ||
      expected === old.metadata[field]
    ) {
      continue;
    }
    const why =
      field === "uid"
        ? "it has been replaced by another of that name"
        : "the object has been modified; please apply your changes to the latest version and try again";
    throw new ApiError(
      "Conflict",
      `Operation cannot be fulfilled on ${resourceOf(definition)} "${old.metadata.name}": ${why}`,
      { name: old.metadata.name },
    );
  }
}

/** Checks that a body is an object of this kind at this place, and fills in what it leaves out. */
export function addressed(
  definition: Definition,
  body: unknown,
  place: { namespace?: string; name?: string },
): JsonObject {
  if (!isObject(body)) throw new ApiError("BadRequest", "the body must be a JSON object");
  const metadata = body["metadata"] ?? {};
  if (!isObject(metadata)) throw new ApiError("BadRequest", "metadata must be a JSON object");
  const expect = (field: string, given: unknown, wanted: string | undefined): unknown => {
    if (
      wanted === undefined ||
      given === undefined ||
      given === null ||
      given === "" ||
      given === wanted
    ) {
      return wanted ?? (given || undefined);
    }
    throw new ApiError(
      "BadRequest",
      `the body's ${field} is ${JSON.stringify(given)}, but the path says "${wanted}"`,
    );
  };
  return {
    ...body,
    apiVersion: expect("apiVersion", body["apiVersion"], definition.apiVersion),
    kind: expect("kind", body["kind"], definition.kind),
    metadata: {
      ...metadata,
      name: expect("name", metadata["name"], place.name),
      namespace: definition.namespaced
        ? expect("namespace", metadata["namespace"], place.namespace)
        : undefined,
    },
  };
}

/** The metadata that is a client's to set. Empty collections are stored as absent. */
function clientPart(metadata: DraftMetadata & { name: string }): DraftMetadata & { name: string } {
  const filled = <T extends object>(value: T | undefined): T | undefined =>
    Object.keys(value ?? {}).length > 0 ? value : undefined;
  const { name, generateName, namespace, labels, annotations, ownerReferences, finalizers } =
    metadata;
  return {
    name,
    generateName,
    namespace,
    labels: filled(labels),
    annotations: filled(annotations),
    ownerReferences: filled(ownerReferences),
    finalizers: filled(finalizers),
  };
}

function withoutStatus(definition: Definition, input: JsonObject): JsonObject {
  return definition.hasStatus ? omit(input, "status") : input;
}

function bodyOf(definition: Definition, object: object): JsonObject {
  return omit(withoutStatus(definition, { ...object }), "apiVersion", "metadata");
}

function checkedOrRefused(
  definition: Definition,
  input: JsonObject,
  old: ApiObject | undefined,
  how: Strictness,
): ApiObject {
  const { object, problems, unknown } = checkObject(definition, input, old);
  const name = getPath(input, ["metadata", "name"]);
  reportUnknown(definition, unknown, how);
  if (object === undefined) {
    throw invalid(definition.kind, typeof name === "string" ? name : "", problems);
  }
  for (const warning of definition.warnings?.(object) ?? []) how.warn?.(warning);
  return object;
}

function validateOrRefuse(
  definition: Definition,
  old: ApiObject,
  field: "metadata" | "status",
  input: unknown,
  how: Strictness,
): unknown {
  const schema = field === "metadata" ? metadataSchema : definition.schema.properties?.[field];
  if (schema === undefined) {
    return definition.schema["x-kubernetes-preserve-unknown-fields"] ? input : undefined;
  }
  const { value, problems, unknown } = validate(schema, input);
  reportUnknown(definition, withPathPrefix([field], unknown), how);
  refuseIf(definition, old, withPathPrefix([field], problems));
  return value;
}

function reportUnknown(
  definition: Definition,
  unknown: readonly FieldError[],
  how: Strictness,
): void {
  const messages = unknown.map(
    ({ path, suggestion = "" }) => `unknown field "${formatPath(path)}"${suggestion}`,
  );
  if (messages.length === 0 || how.fieldValidation === "Ignore") return;
  if (how.fieldValidation === "Strict") {
    throw new ApiError(
      "BadRequest",
      `${definition.kind} cannot be handled: strict decoding error: ${messages.join(", ")}`,
      { problems: unknown },
    );
  }
  for (const message of messages) how.warn?.(message);
}

export function refuseIf(
  definition: Definition,
  object: ApiObject,
  problems: readonly FieldError[],
): void {
  if (problems.length > 0) throw invalid(definition.kind, object.metadata.name, problems);
}
