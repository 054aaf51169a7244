// `system/` has what knows nothing of orchctl: clocks, files, streams and, here, work that ends by
// an AbortSignal.

import { setMaxListeners } from "node:events";
import type { Clock } from "./clock.ts";

/** Long-lived work: it runs until `signal` aborts, and its promise settles once it has stopped. */
export type Runnable = (signal: AbortSignal) => Promise<void>;

/** An AbortController whose signal may have any number of listeners. */
export function abortable(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}

/** Calls `action` when `signal` aborts, at once if it has. Returns a function that unregisters. */
export function onAbort(signal: AbortSignal | undefined, action: () => void): () => void {
  if (signal?.aborted) action();
  else signal?.addEventListener("abort", action, { once: true });
  return () => signal?.removeEventListener("abort", action);
}

export function aborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => onAbort(signal, resolve));
}

/**
 * Runs `work` under a controller that aborts with `parent`, and when `work` ends. This stands in
 * for `AbortSignal.any`, which in Node 20 leaks an entry per use of a long-lived parent.
 */
export async function scoped<T>(
  parent: AbortSignal | undefined,
  work: (scope: AbortController) => Promise<T>,
): Promise<T> {
  const scope = abortable();
  const release = onAbort(parent, () => scope.abort(parent?.reason));
  try {
    return await work(scope);
  } finally {
    release();
    scope.abort(ENDED);
  }
}

/** Shared, because the default reason captures a stack trace on every abort. */
const ENDED = new Error("the work has ended");

export class TimeoutError extends Error {}

/** Rejects as soon as `signal` aborts, whether or not `work` notices. */
export async function interruptible<T>(
  work: Promise<T>,
  signal: AbortSignal | undefined,
): Promise<T> {
  let release: (() => void) | undefined;
  const interrupted = new Promise<never>((_, reject) => {
    release = onAbort(signal, () => reject(signal?.reason));
  });
  try {
    return await Promise.race([work, interrupted]);
  } finally {
    release?.();
  }
}

/** Gives `work` `ms` to finish, then aborts it and rejects with a TimeoutError. */
export function withTimeout<T>(
  limit: { clock: Clock; ms: number; message: string; signal?: AbortSignal },
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  return scoped(limit.signal, async (scope) => {
    const cancel = limit.clock.after(limit.ms, () => scope.abort(new TimeoutError(limit.message)));
    try {
      return await interruptible(work(scope.signal), scope.signal);
    } finally {
      cancel();
    }
  });
}

/** Runs services side by side. The first to fail stops the rest, and its error is the result. */
export function runAll(signal: AbortSignal, services: readonly Runnable[]): Promise<void> {
  return scoped(signal, async (scope) => {
    const failures: unknown[] = [];
    await Promise.all(
      services.map((service) =>
        service(scope.signal).catch((error: unknown) => {
          if (!scope.signal.aborted) failures.push(error);
          scope.abort();
        }),
      ),
    );
    if (failures.length > 0) throw failures[0];
  });
}

/** Runs `work` while `support` runs, and stops `support` only after `work` has stopped. */
export async function withBackground<T>(
  support: readonly Runnable[],
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const keep = abortable();
  return scoped(signal, async (scope) => {
    const supporting = runAll(keep.signal, support);
    supporting.catch((error: unknown) => scope.abort(error));
    try {
      return await work(scope.signal);
    } finally {
      keep.abort();
      await supporting;
    }
  });
}
