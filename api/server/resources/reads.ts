import { byText } from "../../../system/json.ts";
import { onAbort } from "../../../system/lifetime.ts";
import { type Definition, type Kind, resourceOf } from "../../objects/definition.ts";
import { matchesLabels } from "../../objects/labels.ts";
import { type ApiObject, keyOf } from "../../objects/meta.ts";
import type { ListMetadata, WatchEvent } from "../../wire/messages.ts";
import { matchesFields, pinnedValue } from "../../wire/selectors.ts";
import { ApiError, notFound } from "../../wire/status.ts";
import { type Call, countOf, flagOf, json, type Reply } from "../call.ts";
import type { Core } from "../core.ts";
import { parseStoreKey, storeKey } from "../storage/codec.ts";
import { describeDamage } from "../storage/watch-cache.ts";
import { expired } from "../storage/watchers.ts";
import type { Target } from "../target.ts";
import { viewFor } from "./views.ts";

/** The object that a request names, no older than the last acknowledged write. */
export async function latest<T extends ApiObject>(
  { cache }: Core,
  kind: Kind<T>,
  { namespace, name = "" }: { namespace?: string; name?: string },
): Promise<T> {
  await cache.sync();
  const object = cache.get(kind, { namespace, name });
  if (object !== undefined) return object;
  cache.assertIntact(kind, { namespace, name });
  throw notFound(resourceOf(kind), name);
}

function filterOf(
  definition: Definition,
  { namespace, fields, labels }: Target,
): (object: ApiObject) => boolean {
  const selectable = ["metadata.name", "metadata.namespace", ...(definition.selectable ?? [])];
  const stray = fields.find(({ key }) => !selectable.includes(key));
  if (stray !== undefined) {
    throw new ApiError(
      "BadRequest",
      `${definition.plural} cannot be selected by ${stray.key}, only by ${selectable.join(", ")}`,
    );
  }
  return (object) =>
    (namespace === undefined || object.metadata.namespace === namespace) &&
    matchesLabels(labels, object.metadata.labels) &&
    matchesFields(fields, object);
}

/** The objects that a request selects, as they stood at `revision`, in key order. */
export function selected(
  { cache }: Core,
  definition: Definition,
  target: Target,
  revision: number = cache.revision,
): ApiObject[] {
  const matches = filterOf(definition, target);
  const node = pinnedValue(target.fields, "status.nodeName");
  let objects = node ? cache.onNode(definition, node) : cache.list(definition);
  if (revision < cache.revision) {
    const past = new Map<string, ApiObject | undefined>(
      objects.map((object) => [keyOf(object.metadata), object]),
    );
    for (const { key, before } of cache.history
      .since(revision, resourceOf(definition))
      .toReversed()) {
      past.set(key, before);
    }
    objects = Array.from(past.values()).filter((object) => object !== undefined);
  }
  return objects.filter(matches).toSorted((a, b) => byText(keyOf(a.metadata), keyOf(b.metadata)));
}

/** Refuses a revision that is no longer held, or that belongs to a store since replaced. */
function checkHeld(
  { cache, record }: Core,
  revision: number,
  epoch: string | null | undefined,
): void {
  if (
    revision < cache.history.floor ||
    revision > cache.revision ||
    (epoch ?? record.epoch) !== record.epoch
  ) {
    throw expired(revision);
  }
}

export async function list(
  core: Core,
  call: Call,
  definition: Definition,
  target: Target,
): Promise<Reply> {
  await core.cache.sync();
  const [epoch, at, after] = continuation(call);
  const exact =
    call.query.get("resourceVersionMatch") === "Exact"
      ? countOf(call, "resourceVersion")
      : undefined;
  const revision = at ?? exact ?? core.cache.revision;
  checkHeld(core, revision, epoch);

  warnOfDamage(core, call, definition, target);
  const rest = selected(core, definition, target, revision).filter(
    ({ metadata }) => after === undefined || keyOf(metadata) > after,
  );
  const page = rest.slice(0, countOf(call, "limit") || undefined);
  const metadata: ListMetadata = { resourceVersion: String(revision), epoch: core.record.epoch };
  const last = page.at(-1);
  if (last !== undefined && page.length < rest.length) {
    metadata.continue = Buffer.from(
      `${core.record.epoch} ${revision} ${keyOf(last.metadata)}`,
    ).toString("base64url");
    metadata.remainingItemCount = rest.length - page.length;
  }
  return json(viewFor(call, definition, () => core.clock.date()).many(page, metadata));
}

function warnOfDamage({ cache }: Core, call: Call, kind: Kind, { namespace }: Target): void {
  const prefix = storeKey(resourceOf(kind), namespace === undefined ? "" : `${namespace}/`);
  for (const stored of cache.damaged.keys()) {
    const place = stored.startsWith(prefix) ? parseStoreKey(stored) : undefined;
    if (place !== undefined) call.warn(describeDamage(place.resource, place.key));
  }
}

function continuation(call: Call): [epoch?: string, revision?: number, after?: string] {
  const token = call.query.get("continue");
  if (!token) return [];
  const [, epoch, revision, after] =
    /^(\w+) (\d+) (.+)$/s.exec(Buffer.from(token, "base64url").toString()) ?? [];
  if (after === undefined) {
    throw new ApiError("BadRequest", "the continue token is not one that this server made");
  }
  return [epoch, Number(revision), after];
}

export async function watch(
  core: Core,
  call: Call,
  definition: Definition,
  target: Target,
): Promise<Reply> {
  const { cache, clock, watchers } = core;
  const view = viewFor(call, definition, () => clock.date());
  if (call.query.has("sendInitialEvents")) {
    throw new ApiError("BadRequest", "sendInitialEvents is not supported; list, then watch");
  }
  const interest = {
    resource: resourceOf(definition),
    node: pinnedValue(target.fields, "status.nodeName") || undefined,
    matches: filterOf(definition, target),
    bookmarks: flagOf(call, "allowWatchBookmarks")
      ? { apiVersion: definition.apiVersion, kind: definition.kind }
      : undefined,
  };
  const timeout = countOf(call, "timeoutSeconds");
  if (timeout) {
    onAbort(
      call.scope.signal,
      clock.after(timeout * 1000, () => call.scope.abort()),
    );
  }
  const from = countOf(call, "resourceVersion") || undefined;
  await cache.sync();

  async function* events(): AsyncIterable<WatchEvent<unknown>> {
    // Inside the stream, because that is where Kubernetes' clients look for a 410.
    if (from !== undefined) checkHeld(core, from, call.query.get("epoch"));
    const existing = from === undefined ? selected(core, definition, target) : [];
    const live = watchers.watch(interest, from ?? cache.revision, call.scope.signal);
    for (const object of existing.splice(0)) yield { type: "ADDED", object: view.one(object) };
    for await (const event of live) {
      const object = event.type === "BOOKMARK" ? event.object : view.one(event.object);
      yield object === event.object ? event : { type: event.type, object };
    }
  }
  return { kind: "events", events: events() };
}
