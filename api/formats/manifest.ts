import type { DraftMetadata } from "../objects/meta.ts";
import type { Path } from "../schema/field-error.ts";
import type { JsonSchema } from "../schema/schema.ts";
import type { Location, Warning } from "./diagnostic.ts";

export interface ManifestObject {
  apiVersion: string;
  kind: string;
  metadata: DraftMetadata;
}

/** One of our objects as a file gave it, directly or through a converter. It has not been checked yet. */
export interface Manifest {
  apiVersion: string;
  kind: string;
  /** Its fields, with scalars read as its kind's schema wants them. */
  read(schema: JsonSchema | undefined): unknown;
  /** Where in the file a field of the object came from. */
  /** It runs a Compose service that needs no NetworkPolicy, though an earlier edit of its file may have. */
  hasNoPolicy?: boolean;
  locate(path: Path): Location;
}

export type Identity = Pick<Manifest, "apiVersion" | "kind">;

export interface Converted {
  manifests: Manifest[];
  warnings: Warning[];
}

/** A manifest for an object of `kind` that a converter has built from `fields`. */
export function builtAs(
  { apiVersion, kind }: Identity,
  fields: object,
  locate: Manifest["locate"],
): Manifest {
  return built({ apiVersion, kind, ...fields }, locate);
}

/** Undefined for an empty list or mapping, which is then left out of the object. */
export function unlessEmpty<T extends object>(value: T | undefined): T | undefined {
  return Object.values(value ?? {}).some((item) => item !== undefined) ? value : undefined;
}

export function built<T extends { apiVersion: string; kind: string }>(
  object: T,
  locate: Manifest["locate"],
): Manifest {
  return { apiVersion: object.apiVersion, kind: object.kind, read: () => object, locate };
}
