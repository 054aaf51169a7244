import type { Exchange, Headers } from "./exchange.ts";

export const CONNECT_MS = 2000;

/** A request, as it is to reach a task. */
export interface Forward {
  exchange: Exchange;
  /** Without Host. */
  headers: Headers;
  timeoutMs: number;
}

/**
 * How one try ended. `done` means that nothing more is to be said to the client. `unsent` means that
 * the task cannot have seen the request.
 */
export type Outcome = "done" | "unsent" | "broken" | "timeout";

/** The connections to one task. */
export interface Pool {
  /** Passes a request on and its answer back, streaming both. It never rejects. */
  send(forward: Forward): Promise<Outcome>;
  /** Closes each connection once it is idle, and resolves when none is left. */
  close(): Promise<void>;
  /** Breaks off all that is under way. */
  destroy(): void;
}

/** Whether HTTP forbids a body in this answer, whatever its headers say. */
export function isBodiless({ method }: Exchange, status: number): boolean {
  return method === "HEAD" || status === 204 || status === 304;
}
