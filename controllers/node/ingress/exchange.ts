import type { Duplex, Readable } from "node:stream";

/** Names and values in turn, as in Node's `rawHeaders`. Each character stands for one byte. */
export type Headers = string[];

/** What is known of a client before any request. */
export interface Connection {
  address: string;
  /** The port that it connected to. */
  port: number;
  secure: boolean;
}

/** One request and the way to answer it, whichever HTTP the client speaks. */
export interface Exchange {
  readonly connection: Connection;
  readonly method: string;
  /** The host as the client wrote it. Undefined if it wrote none, or several. */
  readonly authority: string | undefined;
  /** The path and query. */
  readonly target: string;
  readonly headers: Headers;
  readonly body: Readable | undefined;
  /** The protocol that the client asks to switch to. */
  readonly upgrade: string | undefined;
  /** That of the answer, once it has begun. */
  readonly status: number | undefined;
  /** Whether it is over, be it that the client left. */
  readonly isClosed: boolean;
  /** Set by whoever waits for a task, to hear that the client has left. */
  onClose: (() => void) | undefined;

  /** Sends an interim answer, such as 103. */
  inform(status: number, headers: Headers): void;
  respond(status: number, headers: Headers, options?: ResponseOptions): void;
  /** Returns false if the writer should wait, and then calls `resume` when it may go on. */
  write(chunk: Buffer, resume: () => void): boolean;
  end(trailers?: Headers): void;
  /** Breaks off an answer, in a way that the client can tell from its end. */
  abort(): void;
  /** Accepts the upgrade, and joins the client to `task`. */
  switchTo(task: Duplex, headers: Headers): void;
}

export interface ResponseOptions {
  reason?: string;
  /** Nothing follows the headers, and the exchange ends with them. */
  isComplete?: boolean;
}

/** Answers in the Ingress's own name. */
export function answer(
  exchange: Exchange,
  status: number,
  text: string,
  headers: Headers = [],
): void {
  const body = Buffer.from(text);
  const isComplete = exchange.method === "HEAD";
  const all = [...headers, "Content-Type", "text/plain", "Content-Length", String(body.length)];
  exchange.respond(status, all, { isComplete });
  if (isComplete) return;
  exchange.write(body, () => {});
  exchange.end();
}
