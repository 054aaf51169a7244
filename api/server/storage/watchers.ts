import { unsafeCast } from "../../../system/json.ts";
import { onAbort } from "../../../system/lifetime.ts";
import { Multimap } from "../../../system/multimap.ts";
import { Wakeup } from "../../../system/wakeup.ts";
import type { ApiObject } from "../../objects/meta.ts";
import type { WatchEvent } from "../../wire/messages.ts";
import { ApiError } from "../../wire/status.ts";
import type { Transition } from "./history.ts";
import { atRevision, nodeOf, type WatchCache } from "./watch-cache.ts";

export interface WatchFilter {
  resource: string;
  /** Set if it matches only objects on this node. */
  node: string | undefined;
  matches(object: ApiObject): boolean;
  /** The kind to name in bookmarks, if it wants them. */
  bookmarks: { apiVersion: string; kind: string } | undefined;
}

class Watcher {
  readonly interest: WatchFilter;
  readonly wakeup = new Wakeup();
  /** What it has yet to be sent, from index `sent`. */
  queue: (Transition | undefined)[];
  sent = 0;
  wantsBookmark = false;
  /** Set when it must stop: to the error to stop with, or to null to stop quietly. */
  end: ApiError | null | undefined;

  constructor(interest: WatchFilter, backlog: Transition[]) {
    this.interest = interest;
    this.queue = backlog;
  }

  stop(end: ApiError | null): void {
    this.end ??= end;
    this.queue = [];
    this.wakeup.notify();
  }
}

export function expired(revision: number | string): ApiError {
  return new ApiError("Expired", `too old resource version: ${revision}. List again.`);
}

/**
 * Hands each transition to the watchers that want it. A watcher's queue only points into the
 * history, and one that falls out of the history is dropped, so a slow one costs no memory.
 */
export class Watchers {
  readonly #cache: WatchCache;
  /** Keyed by `RESOURCE/NODE`, with an empty node for those that watch all. */
  readonly #watchers = new Multimap<string, Watcher>();

  constructor(cache: WatchCache) {
    this.#cache = cache;
    cache.listeners.add({
      changed: (transition) => this.#deliver(transition),
      reloaded: () => this.stopAll(expired(cache.revision)),
    });
  }

  get count(): number {
    return Array.from(this.#all()).length;
  }

  /** Events after `revision`, which must not be below the history's floor. Starts at once. */
  watch(interest: WatchFilter, revision: number, signal: AbortSignal): AsyncIterable<WatchEvent> {
    const watcher = new Watcher(interest, this.#cache.history.since(revision, interest.resource));
    const topic = `${interest.resource}/${interest.node ?? ""}`;
    this.#watchers.add(topic, watcher);
    onAbort(signal, () => {
      this.#watchers.delete(topic, watcher);
      watcher.stop(signal.reason instanceof ApiError ? signal.reason : null);
    });
    return this.#drain(watcher);
  }

  /** Sends bookmarks, and drops those who have fallen behind. */
  tick(): void {
    for (const watcher of this.#all()) {
      this.#dropIfBehind(watcher);
      watcher.wantsBookmark = true;
      watcher.wakeup.notify();
    }
  }

  stopAll(error: ApiError): void {
    for (const watcher of this.#all()) watcher.stop(error);
  }

  *#all(): Iterable<Watcher> {
    for (const [, watchers] of this.#watchers.entries()) yield* watchers;
  }

  #deliver(transition: Transition): void {
    for (const node of new Set(["", nodeOf(transition.before), nodeOf(transition.after)])) {
      if (node === undefined) continue;
      for (const watcher of this.#watchers.get(`${transition.resource}/${node}`)) {
        this.#dropIfBehind(watcher);
        if (watcher.end !== undefined) continue;
        watcher.queue.push(transition);
        watcher.wakeup.notify();
      }
    }
  }

  #dropIfBehind(watcher: Watcher): void {
    const oldest = watcher.queue[watcher.sent];
    if (oldest !== undefined && oldest.revision <= this.#cache.history.floor) {
      watcher.stop(expired(oldest.revision));
    }
  }

  async *#drain(watcher: Watcher): AsyncIterable<WatchEvent> {
    const { interest } = watcher;
    while (watcher.end === undefined) {
      const transition = watcher.queue[watcher.sent];
      if (transition !== undefined) {
        watcher.queue[watcher.sent++] = undefined;
        const event = eventFor(interest, transition);
        if (event !== undefined) yield event;
      } else if (watcher.wantsBookmark && interest.bookmarks !== undefined) {
        watcher.wantsBookmark = false;
        yield {
          type: "BOOKMARK",
          object: unsafeCast<ApiObject>({
            ...interest.bookmarks,
            metadata: { resourceVersion: String(this.#cache.revision) },
          }),
        };
      } else {
        watcher.queue = [];
        watcher.sent = 0;
        await watcher.wakeup.next();
      }
    }
    if (watcher.end !== null) throw watcher.end;
  }
}

/** To a watcher with a selector, an object that starts or stops matching is added or deleted. */
function eventFor(
  interest: WatchFilter,
  { before, after, event, revision }: Transition,
): WatchEvent | undefined {
  const was = before !== undefined && interest.matches(before);
  const is = after !== undefined && interest.matches(after);
  if (was && !is) {
    return after === undefined ? event : { type: "DELETED", object: atRevision(before, revision) };
  }
  if (is && !was) return before === undefined ? event : { type: "ADDED", object: after };
  return is ? event : undefined;
}
