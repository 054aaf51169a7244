import type { Client, Selection } from "../api/client/client.ts";
import { Informer } from "../api/client/informer.ts";
import type { Kind } from "../api/objects/definition.ts";
import type { ApiObject, Ref } from "../api/objects/meta.ts";
import { formatDuration } from "../api/schema/units.ts";
import { nameSelector } from "../api/wire/selectors.ts";
import { isApiError } from "../api/wire/status.ts";
import { systemClock } from "../system/clock.ts";
import { scoped, withBackground } from "../system/lifetime.ts";
import { failure } from "./exit.ts";
import { note } from "./output/terminal.ts";

/** An informer for a command: it fails at once if it never worked, and otherwise outlasts a server that is away. */
export function informerFor<T extends ApiObject>(
  client: Pick<Client, "list" | "watch">,
  kind: Kind<T>,
  selection: Selection,
): Informer<T> {
  let toldAt = -Infinity;
  const informer: Informer<T> = new Informer(client, kind, {
    ...selection,
    onError(error) {
      if (!informer.synced || !isApiError(error, "ServiceUnavailable")) throw error;
      if (performance.now() - toldAt > 5000) {
        note("Lost the connection to the server. Reconnecting...");
      }
      toldAt = performance.now();
    },
  });
  return informer;
}

/** Watches one object until `decide` returns something other than undefined. */
export function awaitObject<T extends ApiObject, R>(
  client: Client,
  kind: Kind<T>,
  ref: Ref,
  decide: (object: T | undefined) => R | undefined,
  signal: AbortSignal,
): Promise<R> {
  const informer = informerFor(client, kind, {
    namespace: ref.namespace,
    fieldSelector: nameSelector(ref.name),
  });
  return withBackground([(stop) => informer.run(stop)], signal, async (stop) => {
    for (let result: R | undefined; ;) {
      await informer.until(
        () => (result = decide(informer.get(kind.namespaced ? ref : ref.name))) !== undefined,
        stop,
      );
      if (result !== undefined) return result;
    }
  });
}

export class TimedOut extends Error {}

/** Runs `work` with a signal that also aborts, with a TimedOut, after `ms`. Zero or undefined is no limit. */
export function withDeadline<T>(
  ms: number | undefined,
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  return scoped(signal, async (scope) => {
    const cancel = ms
      ? systemClock.after(ms, () =>
          scope.abort(new TimedOut(`timed out after ${formatDuration(ms)}`)),
        )
      : undefined;
    try {
      return await work(scope.signal);
    } finally {
      cancel?.();
    }
  });
}

/** Says what was being waited for when time ran out. */
export function ifTimedOut(what: () => string): (error: unknown) => never {
  return (error) => {
    throw error instanceof TimedOut ? failure(`${error.message}: ${what()}`) : error;
  };
}
