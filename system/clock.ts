/** Time, injected so that tests can own it. */
export interface Clock {
  /** Monotonic milliseconds. Every timeout is measured with this. */
  now(): number;
  /** Milliseconds since the epoch, for records and schedules. */
  date(): number;
  /** Calls `action` after `ms`, unless the returned function is called first. */
  after(ms: number, action: () => void): () => void;
}

/** Node fires any longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => performance.now(),
  date: () => Date.now(),
  after(ms, action) {
    let timer: NodeJS.Timeout;
    const arm = (left: number): void => {
      timer =
        left > LONGEST_TIMER_MS
          ? setTimeout(arm, LONGEST_TIMER_MS, left - LONGEST_TIMER_MS)
          : setTimeout(action, Math.max(0, Math.ceil(left)));
    };
    arm(ms);
    return () => clearTimeout(timer);
  },
};

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function sleep(clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const finish = (): void => {
      cancel();
      signal?.removeEventListener("abort", finish);
      resolve();
    };
    const cancel = clock.after(ms, finish);
    signal?.addEventListener("abort", finish);
  });
}

/** Waits `ms` and does `work`, over and over until `signal` aborts or `work` throws. */
export async function every(
  clock: Clock,
  ms: number,
  signal: AbortSignal,
  work: () => Promise<unknown>,
): Promise<void> {
  for (await sleep(clock, ms, signal); !signal.aborted; await sleep(clock, ms, signal)) {
    await work();
  }
}

/** The wall clock as RFC 3339 text. */
export function timestamp(clock: Clock): string {
  return new Date(clock.date()).toISOString();
}

/** The wait before try number `failures + 1`: it doubles from `initialMs` up to `maxMs`. */
export function exponential(failures: number, initialMs: number, maxMs: number): number {
  return Math.min(maxMs, initialMs * 2 ** Math.min(Math.max(failures - 1, 0), 40));
}
