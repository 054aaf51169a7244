// The garbage collector.

import { builtIn } from "../../../api/objects/built-ins.ts";
import { CustomResourceDefinitions } from "../../../api/objects/crd.ts";
import { isKind, type Kind } from "../../../api/objects/definition.ts";
import {
  type ApiObject,
  awaitsDependents,
  type DraftMetadata,
  isDeleting,
  type OwnerReference,
} from "../../../api/objects/meta.ts";
import { CONTENTS_FINALIZER, Namespaces } from "../../../api/objects/namespace.ts";
import { describeRemaining } from "../../../api/objects/reasons.ts";
import { Finalizer } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sameJson } from "../../../system/json.ts";
import { runAll } from "../../../system/lifetime.ts";
import type { Context, Loop } from "../../loop/context.ts";
import { Reconciler, type Result } from "../../loop/reconciler.ts";
import { allKinds, deleteAll, listAll } from "./contents.ts";
import { type GraphNode, kindOf, OwnerGraph } from "./owner-graph.ts";

const UNSEEN_OWNER_MS = 1000;

export const runGarbageCollector: Loop = (context, signal) =>
  new GarbageCollector(context).run(signal);

function expiryOf(object: ApiObject): number | undefined {
  return builtIn(object.apiVersion, object.kind)?.expiresAt?.(object);
}

type Owner = OwnerReference & { namespace?: string };

function ownersOf(object: ApiObject): Owner[] {
  const { namespace, ownerReferences = [] } = object.metadata;
  const implied = builtIn(object.apiVersion, object.kind)?.impliedOwner?.(object);
  return implied ? [implied] : ownerReferences.map((owner) => ({ ...owner, namespace }));
}

/** A namespace's members cannot hold up what is outside it, except an object of a custom kind that has no namespace. */
function blocksDeletion({ metadata }: ApiObject, owner: ApiObject): boolean {
  const { namespace, uid } = owner.metadata;
  const isAboveNamespaces =
    namespace === undefined && builtIn(owner.apiVersion, owner.kind) === undefined;
  return (
    (metadata.namespace === namespace || isAboveNamespaces) &&
    (metadata.ownerReferences ?? []).some((each) => each.uid === uid && each.blockOwnerDeletion)
  );
}

/** Deletes what has lost its owners or expired, and finishes the deletions that wait on others. Keys are UIDs. */
class GarbageCollector {
  readonly #context: Context;
  readonly #graph: OwnerGraph;
  readonly #reconciler: Reconciler;

  constructor(context: Context) {
    this.#context = context;
    this.#reconciler = new Reconciler({
      ...context,
      concurrency: 32,
      reconcile: (uid) => this.#reconcile(uid),
    });
    this.#graph = new OwnerGraph(context, ownersOf, (after, before) =>
      this.#changed(after, before),
    );
  }

  run(signal: AbortSignal): Promise<void> {
    return runAll(signal, [(stop) => this.#graph.run(stop), (stop) => this.#reconciler.run(stop)]);
  }

  #changed(after: ApiObject | undefined, before: ApiObject | undefined): void {
    const { objects, dependents } = this.#graph;
    const owner = ({ uid }: OwnerReference): ApiObject | undefined => objects.get(uid)?.object;
    const enqueue = (uid: string): void => this.#reconciler.enqueue(uid);
    if (after !== undefined) {
      const orphaned = ownersOf(after).some(
        (each) => owner(each) === undefined || awaitsDependents(owner(each)),
      );
      if (orphaned || isDeleting(after) || expiryOf(after) !== undefined) {
        enqueue(after.metadata.uid);
      }
    }
    if (after === undefined || (awaitsDependents(after) && !awaitsDependents(before))) {
      for (const uid of dependents.get((after ?? before)?.metadata.uid ?? "")) enqueue(uid);
    }
    for (const each of before?.metadata.ownerReferences ?? []) {
      if (awaitsDependents(owner(each))) enqueue(each.uid);
    }
  }

  async #reconcile(uid: string): Promise<Result> {
    const node = this.#graph.objects.get(uid);
    if (node === undefined) return undefined;
    const { client, clock } = this.#context;
    const { kind, object } = node;
    if (isDeleting(object)) return this.#finishDeletion(node);

    const owners = ownersOf(object);
    const states = await Promise.all(owners.map((owner) => this.#stateOf(owner)));
    const leftMs = (expiryOf(object) ?? Infinity) - clock.date();
    if (leftMs <= 0 || (owners.length > 0 && !states.includes("alive"))) {
      const propagationPolicy =
        states.includes("waiting") && this.#graph.dependents.get(uid).size > 0
          ? "Foreground"
          : "Background";
      // If it has changed, it may have been orphaned or adopted since.
      return ignoreErrors(
        ["NotFound"],
        client.delete(kind, object.metadata, { propagationPolicy, ifUnchanged: object }),
      );
    }
    if (states.some((state) => state !== "alive")) {
      await this.#amend(node, {
        ownerReferences: object.metadata.ownerReferences?.filter((_, i) => states[i] === "alive"),
      });
    }
    // An owner that comes and goes while its watch is down is never seen, so nothing would requeue this.
    const unseen = owners.some(
      (owner) => this.#kindOf(owner) !== undefined && !this.#graph.objects.has(owner.uid),
    );
    const againInMs = Math.min(leftMs, unseen ? UNSEEN_OWNER_MS : Infinity);
    return againInMs < Infinity ? { againInMs } : undefined;
  }

  /** Undefined for an owner that cannot be looked up, which counts as alive. */
  #kindOf(owner: Owner): Kind | undefined {
    const kind = this.#graph.kindOfOwner(owner);
    return kind?.namespaced && owner.namespace === undefined ? undefined : kind;
  }

  /** An owner that is missing from the cache may only be new, so the server is asked. */
  async #stateOf(owner: Owner): Promise<"alive" | "waiting" | "gone"> {
    const kind = this.#kindOf(owner);
    if (kind === undefined) return "alive";
    const object =
      this.#graph.objects.get(owner.uid)?.object ?? (await this.#context.client.find(kind, owner));
    if (object?.metadata.uid !== owner.uid) return "gone";
    return awaitsDependents(object) ? "waiting" : "alive";
  }

  async #finishDeletion(node: GraphNode): Promise<Result> {
    const { uid, namespace, finalizers = [] } = node.object.metadata;
    const { client } = this.#context;
    const release = (finalizer: string): Promise<void> =>
      this.#amend(node, { finalizers: finalizers.filter((each) => each !== finalizer) });
    const references = (object: ApiObject | undefined): OwnerReference[] =>
      object?.metadata.ownerReferences ?? [];

    if (finalizers.includes(Finalizer.orphan)) {
      for (const other of await listAll(client, await allKinds(client), namespace)) {
        if (references(other.object).some((owner) => owner.uid === uid)) {
          await this.#amend(other, {
            ownerReferences: references(other.object).filter((owner) => owner.uid !== uid),
          });
        }
      }
      return release(Finalizer.orphan);
    }
    if (finalizers.includes(Finalizer.foreground)) {
      for (const each of this.#graph.dependents.get(uid)) {
        const dependent = this.#graph.objects.get(each)?.object;
        if (dependent !== undefined && blocksDeletion(dependent, node.object)) return undefined;
      }
      return release(Finalizer.foreground);
    }
    if (!finalizers.includes(CONTENTS_FINALIZER)) return undefined;
    return (await this.#empty(node.object)) ? release(CONTENTS_FINALIZER) : { againInMs: 250 };
  }

  /** Deletes what a Namespace or CustomResourceDefinition holds. Returns whether all of it has gone. */
  async #empty(container: ApiObject): Promise<boolean> {
    const { client } = this.#context;
    if (isKind(CustomResourceDefinitions, container)) {
      const objects = await listAll(client, [kindOf(container) ?? []].flat(), undefined);
      return (await deleteAll(client, objects)).length === 0;
    }
    if (!isKind(Namespaces, container)) return true;
    const remaining = await deleteAll(
      client,
      await listAll(client, await allKinds(client), container.metadata.name),
    );
    if (remaining.length === 0) return true;
    if (!sameJson(remaining, container.status.conditions?.[0]?.details?.remaining)) {
      const message = `waits for ${describeRemaining(remaining)}`;
      await client.updateStatus(Namespaces, container, {
        phase: "Terminating",
        conditions: [
          { type: "NamespaceContentRemaining", status: "True", message, details: { remaining } },
        ],
      });
    }
    return false;
  }

  async #amend({ kind, object: { metadata } }: GraphNode, change: DraftMetadata): Promise<void> {
    await ignoreErrors(
      ["NotFound"],
      this.#context.client.patch(kind, metadata, {
        metadata: { ...change, resourceVersion: metadata.resourceVersion },
      }),
    );
  }
}
