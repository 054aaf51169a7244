// The typed client that commands and loops use, over any transport, with the informer that keeps a
// cache of a kind current.

import { type Bytes, noticingFailure } from "../../system/bytes.ts";
import { unsafeCast } from "../../system/json.ts";
import { scoped } from "../../system/lifetime.ts";
import type { Kind } from "../objects/definition.ts";
import type { ApiObject, Draft, Ref } from "../objects/meta.ts";
import {
  type List,
  MediaType,
  pathOf,
  type Request,
  type Transport,
  type WatchEvent,
} from "../wire/messages.ts";
import { ignoreErrors } from "../wire/status.ts";

/** Which objects of a kind. Without a namespace, those of all namespaces. */
export interface Selection {
  namespace?: string;
  labelSelector?: string;
  fieldSelector?: string;
}

export interface CallOptions {
  signal?: AbortSignal;
}

export interface WriteOptions extends CallOptions {
  dryRun?: boolean;
}

export interface DeleteOptions extends WriteOptions {
  /** Defaults to Background. */
  propagationPolicy?: "Background" | "Foreground" | "Orphan";
  /** Does not wait for a node to confirm. */
  force?: boolean;
  /** Refused with Conflict unless the object is still at the version of this one. */
  ifUnchanged?: ApiObject;
}

/** Where a watch starts: the metadata of a list, with the resource version of the last event. */
export interface WatchStart {
  resourceVersion: string;
  epoch?: string;
}

const PAGE_SIZE = 1000;
/** How often a write is tried again that another has overtaken. */
export const MAX_CONFLICTS = 20;

/** Typed requests. Each rejects with an ApiError if the server refuses or cannot be reached. */
export class Client {
  /** @internal */
  readonly transport: Transport;

  /** @internal */
  constructor(transport: Transport) {
    this.transport = transport;
  }

  get<T extends ApiObject>(kind: Kind<T>, ref: Ref, options?: CallOptions): Promise<T> {
    return this.request({ method: "GET", path: pathOf(kind, ref), ...options });
  }

  /** Like `get`, but undefined if there is no such object. */
  find<T extends ApiObject>(
    kind: Kind<T>,
    ref: Ref,
    options?: CallOptions,
  ): Promise<T | undefined> {
    return ignoreErrors(["NotFound"], this.get(kind, ref, options));
  }

  /** All matching objects, as they stood at one moment. */
  async list<T extends ApiObject>(
    kind: Kind<T>,
    { namespace, ...selectors }: Selection = {},
    options?: CallOptions,
  ): Promise<List<T>> {
    const page = (query: object): Promise<List<T>> =>
      this.request({
        method: "GET",
        path: pathOf(kind, { namespace }),
        query: { ...selectors, ...query },
        ...options,
      });
    const all = await page({ limit: PAGE_SIZE });
    for (let next = all.metadata.continue; next !== undefined;) {
      const more = await ignoreErrors(["Expired"], page({ limit: PAGE_SIZE, continue: next }));
      // The cluster changes faster than we can page through it.
      if (more === undefined) return page({});
      all.items.push(...more.items);
      next = more.metadata.continue;
    }
    return {
      metadata: { resourceVersion: all.metadata.resourceVersion, epoch: all.metadata.epoch },
      items: all.items,
    };
  }

  /** One connection's worth of changes. An Informer keeps going where this ends. */
  async watch<T extends ApiObject>(
    kind: Kind<T>,
    { namespace, ...selectors }: Selection,
    from: WatchStart,
    options?: CallOptions,
  ): Promise<AsyncIterable<WatchEvent<T>>> {
    const query = { ...selectors, ...from, watch: true, allowWatchBookmarks: true };
    return unsafeCast<AsyncIterable<WatchEvent<T>>>(
      await this.transport.events({
        method: "GET",
        path: pathOf(kind, { namespace }),
        query,
        ...options,
      }),
    );
  }

  create<T extends ApiObject>(kind: Kind<T>, draft: Draft<T>, options?: WriteOptions): Promise<T> {
    return this.#write(
      { method: "POST", path: pathOf(kind, { namespace: draft.metadata.namespace }), body: draft },
      options,
    );
  }

  /** Refused with Conflict if the object has changed since it was read. */
  update<T extends ApiObject>(kind: Kind<T>, object: T, options?: WriteOptions): Promise<T> {
    return this.#write(
      { method: "PUT", path: pathOf(kind, object.metadata), body: object },
      options,
    );
  }

  /**
   * Reads an object, changes it and writes it, and starts again if someone else wrote it in between.
   * @internal
   */
  async modify<T extends ApiObject>(kind: Kind<T>, ref: Ref, change: (latest: T) => T): Promise<T> {
    for (let conflicts = 0; ; conflicts++) {
      const written = await ignoreErrors(
        conflicts < MAX_CONFLICTS ? ["Conflict"] : [],
        this.update(kind, change(await this.get(kind, ref))),
      );
      if (written !== undefined) return written;
    }
  }

  /** Replaces the status. Refused with Conflict if `object` has changed since it was read. */
  updateStatus<T extends ApiObject & { status?: unknown }>(
    kind: Kind<T>,
    object: T,
    status: T["status"],
    options?: WriteOptions,
  ): Promise<T> {
    const { name, namespace, uid, resourceVersion } = object.metadata;
    return this.#write(
      {
        method: "PUT",
        path: pathOf(kind, object.metadata, "status"),
        body: { metadata: { name, namespace, uid, resourceVersion }, status },
      },
      options,
    );
  }

  /** Applies a JSON merge patch. */
  patch<T extends ApiObject>(
    kind: Kind<T>,
    ref: Ref,
    patch: object,
    options?: WriteOptions,
  ): Promise<T> {
    return this.#write(
      {
        method: "PATCH",
        path: pathOf(kind, ref),
        headers: { "content-type": MediaType.mergePatch },
        body: patch,
      },
      options,
    );
  }

  /** With a `uid` in `ref`, deletes only that object, and not another that has taken its name. */
  async delete(
    kind: Kind,
    ref: Ref & { uid?: string },
    { propagationPolicy, force, ifUnchanged, ...options }: DeleteOptions = {},
  ): Promise<void> {
    const body = {
      propagationPolicy,
      gracePeriodSeconds: force ? 0 : undefined,
      preconditions: { uid: ref.uid, resourceVersion: ifUnchanged?.metadata.resourceVersion },
    };
    await this.#write({ method: "DELETE", path: pathOf(kind, ref), body }, options);
  }

  /** @internal */
  async request<T>(request: Request): Promise<T> {
    const { upload } = request;
    return unsafeCast<T>(
      await (upload ? this.#upload(request, upload) : this.transport.json(request)),
    );
  }

  /** If the source fails, the request is dropped, and the source's error is the result. */
  #upload(request: Request, source: () => Bytes): Promise<unknown> {
    return scoped(request.signal, (scope) => {
      async function* upload(): Bytes {
        for await (const chunk of noticingFailure(source(), (error) => scope.abort(error))) {
          scope.signal.throwIfAborted();
          yield chunk;
        }
      }
      return this.transport
        .json({ ...request, upload, signal: scope.signal })
        .catch((error: unknown) => {
          throw scope.signal.aborted ? scope.signal.reason : error;
        });
    });
  }

  #write<T>(request: Request, { dryRun, signal }: WriteOptions = {}): Promise<T> {
    return this.request({
      ...request,
      signal,
      query: { fieldValidation: "Strict", dryRun: dryRun ? "All" : undefined },
    });
  }
}

/** A transport that amends every request. */
export function amending(transport: Transport, amend: (request: Request) => Request): Transport {
  return {
    json: (request) => transport.json(amend(request)),
    events: (request) => transport.events(amend(request)),
    bytes: (request) => transport.bytes(amend(request)),
    upgrade: (request) => transport.upgrade(amend(request)),
  };
}
