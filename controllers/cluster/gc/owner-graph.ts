import type { Informer } from "../../../api/client/informer.ts";
import { BUILT_INS } from "../../../api/objects/built-ins.ts";
import {
  type CustomResourceDefinition,
  CustomResourceDefinitions,
} from "../../../api/objects/crd.ts";
import { groupOf, isKind, type Kind } from "../../../api/objects/definition.ts";
import type { ApiObject, OwnerReference } from "../../../api/objects/meta.ts";
import { abortable, aborted } from "../../../system/lifetime.ts";
import { messageOf } from "../../../system/errors.ts";
import { Multimap } from "../../../system/multimap.ts";
import { type Context, informerOf } from "../../loop/context.ts";

export interface GraphNode {
  kind: Kind;
  object: ApiObject;
}

/** Where a custom kind is served, if it is. */
export function kindOf({ spec }: CustomResourceDefinition): Kind | undefined {
  const version = spec.versions.find(({ served }) => served);
  return (
    version && {
      apiVersion: `${spec.group}/${version.name}`,
      kind: spec.names.kind,
      plural: spec.names.plural,
      namespaced: spec.scope === "Namespaced",
    }
  );
}

/** Every object of every kind, and who owns whom. It follows CustomResourceDefinitions as they come and go. */
export class OwnerGraph {
  readonly objects = new Map<string, GraphNode>();
  /** By the owner's UID, the UIDs of those that name it. */
  readonly dependents = new Multimap<string, string>();
  /** By `GROUP/KIND`. A custom kind is remembered after it has gone, as its objects may be owners. */
  readonly #kinds = new Map<string, Kind>();
  readonly #watches = new Map<
    string,
    { kind: Kind; informer: Informer<ApiObject>; stop: AbortController; stopped: Promise<void> }
  >();
  readonly #context: Context;
  readonly #onChange: (after: ApiObject | undefined, before: ApiObject | undefined) => void;

  readonly #ownersOf: (object: ApiObject) => OwnerReference[];

  constructor(
    context: Context,
    ownersOf: (object: ApiObject) => OwnerReference[],
    onChange: (after: ApiObject | undefined, before: ApiObject | undefined) => void,
  ) {
    this.#context = context;
    this.#ownersOf = ownersOf;
    this.#onChange = onChange;
  }

  kindOfOwner({ apiVersion, kind }: OwnerReference): Kind | undefined {
    return this.#kinds.get(`${groupOf(apiVersion)}/${kind}`);
  }

  async run(signal: AbortSignal): Promise<void> {
    for (const kind of BUILT_INS) this.#watch(`built-in ${kind.plural}`, kind);
    await aborted(signal);
    const watches = Array.from(this.#watches.values());
    for (const { stop } of watches) stop.abort();
    await Promise.all(watches.map(({ stopped }) => stopped));
  }

  #watch(id: string, kind: Kind | undefined): void {
    const old = this.#watches.get(id);
    if (old?.kind.apiVersion === kind?.apiVersion) return;
    old?.stop.abort();
    for (const object of old?.informer.list() ?? []) this.#record(old?.kind, undefined, object);
    this.#watches.delete(id);
    if (kind === undefined) return;

    const informer = informerOf(this.#context, kind);
    const stop = abortable();
    informer.onChange((after, before) => stop.signal.aborted || this.#record(kind, after, before));
    const stopped = informer
      .run(stop.signal)
      .catch((error: unknown) =>
        this.#context.log.error({ kind: kind.plural, error: messageOf(error) }, "stopped watching"),
      );
    this.#watches.set(id, { kind, informer, stop, stopped });
    this.#kinds.set(`${groupOf(kind.apiVersion)}/${kind.kind}`, kind);
  }

  #record(
    kind: Kind | undefined,
    after: ApiObject | undefined,
    before: ApiObject | undefined,
  ): void {
    if (before !== undefined) {
      this.objects.delete(before.metadata.uid);
      for (const { uid } of this.#ownersOf(before)) {
        this.dependents.delete(uid, before.metadata.uid);
      }
    }
    if (after !== undefined && kind !== undefined) {
      this.objects.set(after.metadata.uid, { kind, object: after });
      for (const { uid } of this.#ownersOf(after)) this.dependents.add(uid, after.metadata.uid);
    }
    const changed = after ?? before;
    if (changed !== undefined && isKind(CustomResourceDefinitions, changed)) {
      this.#watch(changed.metadata.name, after && kindOf(changed));
    }
    this.#onChange(after, before);
  }
}
