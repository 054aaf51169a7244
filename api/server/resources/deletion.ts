import type { Definition } from "../../objects/definition.ts";
import { type ApiObject, isDeleting } from "../../objects/meta.ts";
import { CONTENTS_FINALIZER } from "../../objects/namespace.ts";
import { Finalizer } from "../../objects/well-known.ts";
import {
  enumOf,
  type Infer,
  integer,
  boolean,
  object,
  string,
  strings,
} from "../../schema/schema.ts";
import { ApiError } from "../../wire/status.ts";
import { checkPreconditions } from "./prepare.ts";

export const deleteOptionsSchema = object("", {
  propagationPolicy: enumOf("", ["Background", "Foreground", "Orphan"]),
  orphanDependents: boolean(""),
  gracePeriodSeconds: integer(""),
  preconditions: object("", { uid: string(""), resourceVersion: string("") }),
  dryRun: strings(""),
});

export type DeleteOptions = Infer<typeof deleteOptionsSchema>;

/** The object as it stands once its deletion has been asked for. */
export function markDeleted(
  definition: Definition,
  old: ApiObject,
  options: DeleteOptions,
  now: string,
): ApiObject {
  checkPreconditions(definition, options.preconditions, old);
  if (definition.isPermanent?.(old)) {
    throw new ApiError(
      "Forbidden",
      `the ${definition.singular} "${old.metadata.name}" cannot be deleted`,
    );
  }
  const finalizers = new Set(old.metadata.finalizers);
  if (!isDeleting(old)) {
    if (options.propagationPolicy === "Foreground") finalizers.add(Finalizer.foreground);
    if (options.propagationPolicy === "Orphan" || options.orphanDependents) {
      finalizers.add(Finalizer.orphan);
    }
    if (definition.hasContents) finalizers.add(CONTENTS_FINALIZER);
  }
  const metadata = {
    ...old.metadata,
    finalizers: finalizers.size > 0 ? Array.from(finalizers) : undefined,
    deletionTimestamp: old.metadata.deletionTimestamp ?? now,
    deletionGracePeriodSeconds:
      options.gracePeriodSeconds === 0 ? 0 : old.metadata.deletionGracePeriodSeconds,
  };
  const status = isDeleting(old) ? undefined : definition.terminatingStatus;
  return { ...old, metadata, ...(status && { status }) };
}

/** Whether an object's deletion has nothing left to wait for. */
export function isReadyForRemoval(definition: Definition, candidate: ApiObject): boolean {
  const { finalizers = [], deletionGracePeriodSeconds } = candidate.metadata;
  return (
    isDeleting(candidate) &&
    finalizers.length === 0 &&
    (deletionGracePeriodSeconds === 0 || definition.deletionWaitsFor?.(candidate) === undefined)
  );
}
