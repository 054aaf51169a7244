// The generic verbs, which work alike for built-in and custom kinds.

import { timestamp } from "../../../system/clock.ts";
import { isObject, type JsonObject, sameJson, unsafeCast } from "../../../system/json.ts";
import { KeyedMutex } from "../../../system/keyed-mutex.ts";
import { type Definition, type Kind, resourceOf } from "../../objects/definition.ts";
import { Leases } from "../../objects/lease.ts";
import { type ApiObject, keyOf, type Ref } from "../../objects/meta.ts";
import { SYSTEM_NAMESPACE } from "../../objects/well-known.ts";
import { MAX_OBJECT_BYTES } from "../../schema/limits.ts";
import type { Guard } from "../../store/store.ts";
import { ApiError, notFound } from "../../wire/status.ts";
import type { Core } from "../core.ts";
import { storeKey } from "../storage/codec.ts";
import { atRevision } from "../storage/watch-cache.ts";
import { admit, admitStatus, parentsOf } from "./admission.ts";
import { ALLOCATING_RESOURCES, needsAllocation } from "./allocation.ts";
import { type DeleteOptions, isReadyForRemoval, markDeleted } from "./deletion.ts";
import {
  addressed,
  prepareForCreate,
  prepareForStatusUpdate,
  prepareForUpdate,
} from "./prepare.ts";
import type { Writer } from "./write.ts";

/** Works out an object's next state from the cache. */
type PlanWrite = (
  old: ApiObject | undefined,
  writer: Writer,
) => Promise<{ next: ApiObject; guards?: Guard[] }>;

/** Written before choosing something that must be unique, and then guarded on. The key is part of the store's format. */
const ALLOCATION_KEY = "contest";
const MAX_TRIES = 100;

/** The one way that objects are written: shape, admit, then compare-and-swap. */
export class Registry {
  readonly #core: Core;
  /** Writes to one object take turns, so that within a server they never conflict. */
  readonly #locks = new KeyedMutex();

  constructor(core: Core) {
    this.#core = core;
  }

  async create<T extends ApiObject>(
    definition: Definition<T>,
    body: unknown,
    writer: Writer,
    namespace?: string,
  ): Promise<T> {
    const input = this.#named(addressed(definition, body, { namespace }));
    const ref = unsafeCast<Ref>(input["metadata"]);
    const stamp = { uid: this.#core.newUid(), creationTimestamp: timestamp(this.#core.clock) };
    const plan: PlanWrite = async (old, how) => {
      const prepared = prepareForCreate(definition, input, stamp, how);
      if (old !== undefined) {
        throw new ApiError(
          "AlreadyExists",
          `${resourceOf(definition)} "${ref.name}" already exists`,
          { name: ref.name },
        );
      }
      const guards = parentsOf(this.#core, definition, prepared).map(({ kind, object }) =>
        guardOn(kind, object),
      );
      return {
        next: await admit(this.#core, { definition, object: prepared, old, writer: how }),
        guards,
      };
    };
    return this.#commit(definition, ref, writer, plan);
  }

  /** `change` may be called more than once, each time with the latest object. */
  update<T extends ApiObject>(
    definition: Definition<T>,
    ref: Ref,
    writer: Writer,
    change: (old: T) => unknown,
  ): Promise<T> {
    const next = (old: T, how: Writer): Promise<ApiObject> => {
      const object = prepareForUpdate(
        definition,
        addressed(definition, change(old), ref),
        old,
        how,
      );
      return admit(this.#core, { definition, object, old, writer: how });
    };
    return this.#change(definition, ref, writer, next);
  }

  updateStatus<T extends ApiObject>(
    definition: Definition<T>,
    ref: Ref,
    writer: Writer,
    change: (old: T) => unknown,
  ): Promise<T> {
    return this.#change(definition, ref, writer, (old, how) => {
      const object = prepareForStatusUpdate(
        definition,
        addressed(definition, change(old), ref),
        old,
        how,
      );
      admitStatus({ definition, object, old, writer: how });
      return object;
    });
  }

  /** Returns the object as it last stood. It stays, terminating, until `isReadyForRemoval`. */
  delete<T extends ApiObject>(
    definition: Definition<T>,
    ref: Ref,
    writer: Writer,
    options: DeleteOptions,
  ): Promise<T> {
    return this.#change(definition, ref, writer, (old) =>
      markDeleted(definition, old, options, timestamp(this.#core.clock)),
    );
  }

  /** Deletes a row that cannot be read. Returns false if there is none of this name. */
  async deleteDamaged(kind: Kind, ref: Ref, { dryRun }: Writer): Promise<boolean> {
    const { cache, store } = this.#core;
    const key = storeKey(resourceOf(kind), keyOf(ref));
    const revision = cache.damaged.get(key);
    if (revision === undefined) return false;
    const written = dryRun ? revision : await store.write({ key, value: undefined, revision });
    if (written !== undefined) await cache.reach(written);
    return written !== undefined;
  }

  #change<T extends ApiObject>(
    definition: Definition<T>,
    ref: Ref,
    writer: Writer,
    next: (old: T, how: Writer) => ApiObject | Promise<ApiObject>,
  ): Promise<T> {
    return this.#commit(definition, ref, writer, async (old, how) => {
      this.#core.cache.assertIntact(definition, ref);
      if (old === undefined) throw notFound(resourceOf(definition), ref.name);
      return { next: await next(unsafeCast<T>(old), how) };
    });
  }

  #commit<T extends ApiObject>(
    definition: Definition<T>,
    ref: Ref,
    writer: Writer,
    plan: PlanWrite,
  ): Promise<T> {
    const key = storeKey(resourceOf(definition), keyOf(ref));
    const tryAll = async (holdsAllocationLock: boolean): Promise<T> => {
      // The cache may lag. A write that succeeds proves that it did not matter; every other outcome
      // counts only if it was reached after catching up.
      for (let tries = 0; tries < MAX_TRIES; tries++) {
        if (tries > 0) await this.#core.cache.sync();
        const warnings: string[] = [];
        const how = { ...writer, warn: (warning: string) => void warnings.push(warning) };
        const result = await this.#attempt(
          { definition, ref, key, fresh: tries > 0, holdsAllocationLock },
          how,
          plan,
        ).catch((error: unknown) =>
          tries === 0 && error instanceof ApiError ? undefined : Promise.reject(error),
        );
        if (result === undefined) continue;
        // Claims take turns within a server, so that only those from other servers can collide.
        if (result === "needsLock") return this.#locks.run(ALLOCATION_KEY, () => tryAll(true));
        for (const warning of warnings) writer.warn?.(warning);
        return unsafeCast<T>(result);
      }
      throw new ApiError(
        "Conflict",
        `${resourceOf(definition)} "${ref.name}" is changing too fast to be written; try again`,
      );
    };
    return this.#locks.run(key, () => tryAll(false));
  }

  /** Returns undefined if it has to be tried again on a fresher cache, and "needsLock" if under the allocation lock. */
  async #attempt(
    {
      definition,
      ref,
      key,
      fresh,
      holdsAllocationLock,
    }: {
      definition: Definition;
      ref: Ref;
      key: string;
      fresh: boolean;
      holdsAllocationLock: boolean;
    },
    writer: Writer,
    plan: PlanWrite,
  ): Promise<ApiObject | "needsLock" | undefined> {
    const { cache, codec, store } = this.#core;

    const planned = cache.revision;
    const stored = cache.get(definition, ref);
    const old = stored && { ...stored, apiVersion: definition.apiVersion };
    const leadership = this.#leadership(writer);
    const { next, guards = [] } = await plan(old, writer);
    const gone = isReadyForRemoval(definition, next);
    const json = JSON.stringify({
      ...next,
      metadata: { ...next.metadata, resourceVersion: undefined },
    });
    if (!gone) checkSize(next, json, old);
    if (writer.dryRun || (!gone && sameJson(next, old))) return fresh ? next : undefined;

    if (makesClaim({ before: old, after: next })) {
      if (!holdsAllocationLock) return "needsLock";
      const guard = await this.#acquireAllocationGuard(planned);
      if (guard === undefined) return undefined;
      guards.push(guard);
    }
    const value = gone ? undefined : codec.encode(key, json);
    const revision = await store.write({
      key,
      value,
      // Creating an object replaces a damaged row of its name.
      revision: Number(old?.metadata.resourceVersion ?? cache.damaged.get(key) ?? 0),
      fences: [...leadership, ...guards],
    });
    if (revision === undefined) return undefined;
    await cache.reach(revision);
    return atRevision(next, revision);
  }

  /**
   * Makes sure that no other claim lands between the plan and our write: earlier ones
   * show in the history, and later ones rewrite the key that our write is guarded on.
   */
  async #acquireAllocationGuard(planned: number): Promise<Guard | undefined> {
    const { cache, store } = this.#core;
    const revision = await store.write({
      key: ALLOCATION_KEY,
      revision: (await store.get(ALLOCATION_KEY))?.revision ?? 0,
      value: "",
    });
    if (revision === undefined) return undefined;
    await cache.reach(revision);
    const hasRaced =
      cache.history.floor > planned ||
      ALLOCATING_RESOURCES.some((resource) =>
        cache.history.since(planned, resource).some(makesClaim),
      );
    return hasRaced ? undefined : { key: ALLOCATION_KEY, revision };
  }

  #leadership({ leader }: Writer): Guard[] {
    if (leader === undefined) return [];
    const [name = "", transitions] = leader.split(" ");
    const lease = this.#core.cache.get(Leases, { namespace: SYSTEM_NAMESPACE, name });
    if (lease === undefined || String(lease.spec?.leaseTransitions) !== transitions) {
      throw new ApiError(
        "Forbidden",
        `the write was made as leader of "${name}", which has since passed to another`,
      );
    }
    return [guardOn(Leases, lease)];
  }

  #named(input: JsonObject): JsonObject {
    const { metadata } = input;
    if (
      !isObject(metadata) ||
      metadata["name"] !== undefined ||
      typeof metadata["generateName"] !== "string"
    ) {
      return input;
    }
    return {
      ...input,
      metadata: {
        ...metadata,
        name: metadata["generateName"].slice(0, 55) + this.#core.newUid().slice(0, 8),
      },
    };
  }
}

function makesClaim({ before, after }: { before?: ApiObject; after?: ApiObject }): boolean {
  return (
    after !== undefined &&
    after.metadata.generation !== before?.metadata.generation &&
    needsAllocation(after)
  );
}

function guardOn(kind: Kind, { metadata }: ApiObject): Guard {
  return {
    key: storeKey(resourceOf(kind), keyOf(metadata)),
    revision: Number(metadata.resourceVersion),
  };
}

/** A status and a deletion get some room beyond the limit, so that a full object can still finish. */
function checkSize(next: ApiObject, json: string, old: ApiObject | undefined): void {
  const asked = old === undefined || old.metadata.generation !== next.metadata.generation;
  const size = Buffer.byteLength(json);
  if (size <= MAX_OBJECT_BYTES + (asked ? 0 : 2 ** 16)) return;
  throw new ApiError(
    "RequestEntityTooLarge",
    `${next.kind} "${next.metadata.name}" is ${size} bytes as JSON, over the limit of 1 MiB for an object`,
  );
}
