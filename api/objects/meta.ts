import { DNS_LABEL, keyedBy, LABEL_KEY, labels, named, time } from "../schema/scalars.ts";
import {
  anyObject,
  array,
  boolean,
  enumOf,
  type Infer,
  integer,
  object,
  string,
} from "../schema/schema.ts";
import { detailsSchema } from "./reasons.ts";
import { Finalizer } from "./well-known.ts";

const ownerReferenceSchema = object(
  "An owner. When all of an object's owners are gone, it is deleted.",
  {
    apiVersion: string("The owner's group and version."),
    kind: string("The owner's kind."),
    name: string("The owner's name. It is in the same namespace, or in none."),
    uid: string("The owner's UID."),
    controller: boolean("Whether this owner manages the object."),
    blockOwnerDeletion: boolean(
      "Whether a foreground deletion of the owner waits for this object.",
    ),
  },
  ["apiVersion", "kind", "name", "uid"],
);

export const labelsSchema = labels("Short values that selectors match.");
export const annotationsSchema = keyedBy("Free text for tools and people.", LABEL_KEY, string(""));

export const metadataSchema = object("Names the object and records its history.", {
  name: string("Unique among the objects of its kind in its namespace."),
  generateName: string("With no name, the server makes one by adding to this."),
  namespace: named("The namespace that holds the object.", DNS_LABEL),
  labels: labelsSchema,
  annotations: annotationsSchema,
  ownerReferences: array("The objects that this one belongs to.", ownerReferenceSchema, {
    "x-kubernetes-patch-strategy": "merge",
    "x-kubernetes-patch-merge-key": "uid",
  }),
  finalizers: array("Deletion waits until this list is empty.", string(""), {
    "x-kubernetes-patch-strategy": "merge",
  }),
  uid: string("Set by the server. It differs between objects that have had the same name."),
  resourceVersion: string("Set by the server. Send it back to write only if nothing has changed."),
  generation: integer("Set by the server. It grows when what is asked for changes."),
  creationTimestamp: time("Set by the server."),
  deletionTimestamp: time("Set by the server when a deletion has to wait."),
  deletionGracePeriodSeconds: integer("Set by the server. Zero after a forced deletion."),
  managedFields: array("Written by Kubernetes, and not stored here.", anyObject("")),
  selfLink: string("Written by old versions of Kubernetes, and not stored here."),
});

export const conditionSchema = object(
  "One aspect of an object's state.",
  {
    type: string("The aspect."),
    status: enumOf("Whether it holds.", ["True", "False", "Unknown"]),
    reason: string("Why, in one word."),
    message: string("Why, for people."),
    details: detailsSchema,
    lastTransitionTime: time("When `status` last changed."),
  },
  ["type", "status"],
);

export type OwnerReference = Infer<typeof ownerReferenceSchema>;
export type Condition = Infer<typeof conditionSchema>;

/** Metadata as a client writes it. */
export type DraftMetadata = Infer<typeof metadataSchema>;

/** Metadata as the server returns it. */
export type Metadata = DraftMetadata & {
  name: string;
  uid: string;
  resourceVersion: string;
  generation: number;
  creationTimestamp: string;
};

/** A stored object of any kind. */
export interface ApiObject {
  apiVersion: string;
  kind: string;
  metadata: Metadata;
}

/** An object that is about to be created. */
export type Draft<T extends ApiObject> = Omit<T, "apiVersion" | "kind" | "metadata" | "status"> & {
  metadata: DraftMetadata;
};

/** Enough to find an object of a known kind. */
export interface Ref {
  name: string;
  namespace?: string;
}

/** `namespace/name`, or `name` alone for a kind without namespaces. */
export function keyOf({ name, namespace }: Ref): string {
  return namespace === undefined ? name : `${namespace}/${name}`;
}

export function refOf(key: string): Ref {
  const slash = key.indexOf("/");
  return slash < 0 ? { name: key } : { namespace: key.slice(0, slash), name: key.slice(slash + 1) };
}

/** The object called `name` in the namespace of `neighbour`. */
export function refInNamespace(neighbour: ApiObject, name: string): Ref {
  return { namespace: neighbour.metadata.namespace, name };
}

/** A reference that makes `owner` the manager of an object, which is deleted along with it. */
export function ownedBy(owner: ApiObject): OwnerReference {
  const { apiVersion, kind, metadata } = owner;
  return {
    apiVersion,
    kind,
    name: metadata.name,
    uid: metadata.uid,
    controller: true,
    blockOwnerDeletion: true,
  };
}

export function controllerOf(child: { metadata: DraftMetadata }): OwnerReference | undefined {
  return child.metadata.ownerReferences?.find((owner) => owner.controller);
}

/** Names an object as an owner. The namespace is part of it, since anyone can write any UID into a reference. */
export function ownerId({ metadata: { namespace = "", uid } }: ApiObject): string {
  return `${namespace}/${uid}`;
}

/** The `ownerId` of an object's manager, for one in the object's own namespace. */
export function controllerId(child: { metadata: DraftMetadata }): string | undefined {
  const manager = controllerOf(child);
  return manager && `${child.metadata.namespace ?? ""}/${manager.uid}`;
}

export function isDeleting(candidate: ApiObject): boolean {
  return candidate.metadata.deletionTimestamp !== undefined;
}

/** Whether it is being deleted in the foreground, which takes what it owns first. */
export function awaitsDependents(owner: ApiObject | undefined): boolean {
  return (
    owner !== undefined &&
    isDeleting(owner) &&
    owner.metadata.finalizers?.includes(Finalizer.foreground) === true
  );
}

export function conditionOf(
  conditions: readonly Condition[] | undefined,
  type: string,
): Condition | undefined {
  return conditions?.find((condition) => condition.type === type);
}

/** Sets a condition in place, keeping its transition time unless its status changes. */
export function withCondition(
  conditions: readonly Condition[] | undefined,
  next: Condition,
  now: string,
): Condition[] {
  const old = conditionOf(conditions, next.type);
  const stamped = {
    ...next,
    lastTransitionTime: old?.status === next.status ? old.lastTransitionTime : now,
  };
  return old === undefined
    ? [...(conditions ?? []), stamped]
    : (conditions ?? []).map((each) => (each === old ? stamped : each));
}

export function conditionStatus(holds: boolean): "True" | "False" {
  return holds ? "True" : "False";
}

/** `task/web`. */
export function titleOf({ kind, metadata }: { kind: string; metadata: { name?: string } }): string {
  return `${kind.toLowerCase()}/${metadata.name}`;
}

/** With the condition that `kubectl wait --for=condition=Complete` looks for, if the phase is Completed. */
export function withCompleteCondition<
  Status extends { phase?: string; finishedAt?: string; conditions?: Condition[] },
>(status: Status): Status {
  const others = (status.conditions ?? []).filter(({ type }) => type !== "Complete");
  const complete: Condition = {
    type: "Complete",
    status: "True",
    lastTransitionTime: status.finishedAt,
  };
  const conditions = status.phase === "Completed" ? [...others, complete] : others;
  return { ...status, conditions: conditions.length > 0 ? conditions : undefined };
}
