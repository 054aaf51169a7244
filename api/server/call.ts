import type { Duplex } from "node:stream";
import type { Bytes } from "../../system/bytes.ts";
import { validate } from "../schema/validate.ts";
import { unsafeCast } from "../../system/json.ts";
import { describeProblem } from "../schema/field-error.ts";
import type { Schema } from "../schema/schema.ts";
import type { WatchEvent } from "../wire/messages.ts";
import { ApiError } from "../wire/status.ts";

export const FROM_THIS_PROCESS = "local";

/** A request as handlers see it, whether it came over HTTPS or from this process. */
export interface Call {
  method: string;
  path: string;
  query: URLSearchParams;
  /** The peer's address, for the audit log. */
  from: string;
  header(name: string): string | undefined;
  /** The body, or undefined if it is empty. */
  json(): Promise<unknown>;
  bytes(): Bytes;
  warn(warning: string): void;
  /** Called once the caller has shown a credential. */
  onAuthenticated?(): void;
  /** Aborts when the caller has gone or lost its right to an answer, and once the reply is done. */
  scope: AbortController;
}

export type Reply =
  | { kind: "json"; status: number; body: unknown }
  | { kind: "events"; events: AsyncIterable<WatchEvent<unknown>> }
  | { kind: "bytes"; type: string; content: Bytes }
  /** Answers 101, then hands over the connection. */
  | { kind: "tunnel"; use(socket: Duplex): Promise<void> }
  /** Passes a WebSocket handshake, and all that follows it, to `upstream`. */
  | { kind: "relay"; upstream: Duplex };

export function json(body: unknown, status: number = 200): Reply {
  return { kind: "json", status, body };
}

/** The body of a request that is not an object of some kind. */
export async function bodyOf<T>(call: Call, schema: Schema<T>): Promise<T> {
  const { value, problems } = validate(schema, (await call.json()) ?? {});
  if (problems.length > 0) {
    throw new ApiError("BadRequest", problems.map(describeProblem).join("; "), { problems });
  }
  return unsafeCast<T>(value);
}

export function flagOf(call: Call, name: string): boolean {
  return ["true", "1"].includes(call.query.get(name) ?? "");
}

export function countOf(call: Call, name: string): number | undefined {
  const value = call.query.get(name);
  if (value === null || value === "") return undefined;
  if (!/^\d{1,15}$/.test(value)) {
    throw new ApiError("BadRequest", `${name} must be a whole number, not "${value}"`);
  }
  return Number(value);
}
