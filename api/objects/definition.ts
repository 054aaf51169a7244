// The kinds. One definition for each gives its type, validation, OpenAPI, columns, roles and
// deletion rules.

import type { FieldError } from "../schema/field-error.ts";
import { DNS_NAME, type NameRule } from "../schema/scalars.ts";
import { type Fields, type JsonSchema, object, type ObjectOf, string } from "../schema/schema.ts";
import type { Grant } from "./grants.ts";
import { type ApiObject, metadataSchema, type OwnerReference } from "./meta.ts";

/** Where a kind is served: all that a client needs to know. `objectType` is never set. */
export interface Kind<T extends ApiObject = ApiObject> {
  apiVersion: string;
  kind: string;
  plural: string;
  namespaced: boolean;
  readonly objectType?: T;
}

export type Cell = string | number | boolean | null | undefined;

export interface Column<T> {
  name: string;
  /** Shown only with `-o wide`. */
  wide?: boolean;
  cell(object: T, now: number): Cell;
}

/** Where the `scale` subresource finds its numbers. */
export interface ScalePaths {
  specReplicasPath: string;
  statusReplicasPath: string;
  labelSelectorPath?: string;
}

/** What a kind may say about itself beyond its schema. */
export interface Behaviour<T> {
  shortNames?: readonly string[];
  categories?: readonly string[];
  nameRule?: NameRule;
  columns?: readonly Column<T>[];
  scale?: ScalePaths;
  /** Fields that a field selector may name, besides the name and namespace. */
  selectable?: readonly string[];
  /** Only the server creates and changes objects of this kind. */
  serverMade?: boolean;
  /** What the built-in roles may do with it. With none, it is for cluster administrators only. */
  grants?: readonly Grant[];
  /** The status of a new object. */
  initialStatus?: object;
  /** Rewrites a valid object into the form that is stored. */
  normalize?(object: T, old: T | undefined): T;
  /** Finds what concerns the whole object, or its change from `old`. */
  validate?(object: T, old: T | undefined): FieldError[];
  /** Finds what is wrong with a write to the status. */
  validateStatus?(object: T, old: T): FieldError[];
  warnings?(object: T): string[];
  /** The fields that need a namespace with host access. */
  hostAccess?(object: T): FieldError[];
  /** Whether a change only takes work away, which needs no host access. */
  asksForLess?(object: T, old: T): boolean;
  /** Whether it is one that cannot be deleted. */
  isPermanent?(object: T): boolean;
  /** Other objects are in it, and are deleted before it is. */
  hasContents?: boolean;
  /** The status that it gets when its deletion is asked for. */
  terminatingStatus?: object;
  /** When it is deleted without being asked, in milliseconds since the epoch. */
  expiresAt?(object: T): number | undefined;
  /** An owner that it cannot name in `ownerReferences`, and does not outlive. */
  impliedOwner?(object: T): (OwnerReference & { namespace?: string }) | undefined;
  /** What a deletion waits for besides finalizers, if anything. A forced one does not wait. */
  deletionWaitsFor?(object: T): string | undefined;
}

/** A kind as the server knows it. Built-in kinds and custom ones are the same thing. */
export interface Definition<T extends ApiObject = ApiObject> extends Kind<T>, Behaviour<T> {
  singular: string;
  schema: JsonSchema;
  nameRule: NameRule;
  hasStatus: boolean;
  /** Made by a CustomResourceDefinition. */
  custom: boolean;
}

/** The type of a kind's objects. Its status, if it has one, is always there. */
export type Shape<F extends Fields, R extends keyof F = never> = ApiObject &
  ObjectOf<F, R | ("status" & keyof F)>;

export const envelopeFields: Fields = {
  apiVersion: string("The group and version of the object's kind."),
  kind: string("What the object is."),
  metadata: metadataSchema,
};

export function define<F extends Fields, const R extends keyof F & string = never>(
  identity: Kind & { description: string; fields: F; required?: readonly R[] },
  behaviour: NoInfer<Behaviour<Shape<F, R>>>,
): Definition<Shape<F, R>> {
  const { apiVersion, kind, plural, namespaced, description, fields, required = [] } = identity;
  return {
    apiVersion,
    kind,
    plural,
    namespaced,
    singular: kind.toLowerCase(),
    schema: object<Fields, string>(description, { ...envelopeFields, ...fields }, [
      "metadata",
      ...required,
    ]),
    nameRule: DNS_NAME,
    hasStatus: "status" in fields,
    custom: false,
    ...behaviour,
  };
}

export type TypeOf<K> = K extends Kind<infer T> ? T : never;

export const OUR_API = "orchctl.dev/v1";

export function groupOf(apiVersion: string): string {
  return apiVersion.slice(0, Math.max(0, apiVersion.indexOf("/")));
}

export function versionOf(apiVersion: string): string {
  return apiVersion.slice(apiVersion.indexOf("/") + 1);
}

/** `tasks.orchctl.dev`, or `secrets` in the core group. The same for every version of a kind. */
export function resourceOf(kind: Kind): string {
  const group = groupOf(kind.apiVersion);
  return group === "" ? kind.plural : `${kind.plural}.${group}`;
}

export function isKind<T extends ApiObject>(
  kind: Kind<T>,
  candidate: { apiVersion?: unknown; kind?: unknown },
): candidate is T {
  return candidate.kind === kind.kind && candidate.apiVersion === kind.apiVersion;
}

/** One kind's entry in a table that says something different for each kind. */
export interface KindEntry<Value> {
  kind: Kind;
  value: Value;
}

export function entryFor<Value>(
  table: readonly KindEntry<Value>[],
  candidate: ApiObject,
): Value | undefined {
  return table.find(({ kind }) => isKind(kind, candidate))?.value;
}
