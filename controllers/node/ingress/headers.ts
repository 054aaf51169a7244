import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import type { Headers } from "./exchange.ts";

/** For a request's head, and for an answer's. */
export const MAX_HEADER_BYTES = 64 * 1024;

/** These are about one connection. The sender of the next writes its own. */
const HOP_BY_HOP = new Set([
  "connection",
  "expect",
  "http2-settings",
  "keep-alive",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "transfer-encoding",
  "upgrade",
]);

/** Every value of a header. `name` is in lower case. */
export function valuesOf(headers: Headers, name: string): string[] {
  const values: string[] = [];
  for (let i = 0; i < headers.length; i += 2) {
    const each = headers[i] ?? "";
    if (each.length === name.length && each.toLowerCase() === name) {
      values.push(headers[i + 1] ?? "");
    }
  }
  return values;
}

/** The headers whose names, in lower case, are not `unwanted`. */
export function without(headers: Headers, unwanted: (name: string) => boolean): Headers {
  const kept: Headers = [];
  for (let i = 0; i < headers.length; i += 2) {
    const name = headers[i] ?? "";
    if (!unwanted(name.toLowerCase())) kept.push(name, headers[i + 1] ?? "");
  }
  return kept;
}

/** The headers that a proxy passes on. */
export function endToEnd(headers: Headers, unwanted?: (name: string) => boolean): Headers {
  const connection = valuesOf(headers, "connection").join().toLowerCase();
  const named = connection === "" || connection === "keep-alive" ? [] : connection.split(/\s*,\s*/);
  return without(
    headers,
    (name) =>
      HOP_BY_HOP.has(name) ||
      // A body's length is kept whatever Connection says.
      (named.includes(name) && name !== "content-length") ||
      unwanted?.(name) === true,
  );
}

export function pairsOf(headers: Headers): [string, string][] {
  return headers.flatMap((name, i): [string, string][] =>
    i % 2 === 0 ? [[name, headers[i + 1] ?? ""]] : [],
  );
}

/** The head of an HTTP/1 message. */
export function formatHead(firstLine: string, headers: Headers): Buffer {
  const lines = pairsOf(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  return Buffer.from(`${firstLine}\r\n${lines.join("")}\r\n`, "latin1");
}

export function fromHttp2(fields: IncomingHttpHeaders): Headers {
  const headers: Headers = [];
  for (const [name, values = []] of Object.entries(fields)) {
    if (name.startsWith(":")) continue;
    for (const value of typeof values === "string" ? [values] : values) headers.push(name, value);
  }
  return headers;
}

/** Node refuses to send many a header twice, so repeats are joined, as HTTP allows for all but cookies. */
export function toHttp2(headers: Headers): OutgoingHttpHeaders {
  const fields = new Map<string, string | string[]>();
  const cookies: string[] = [];
  for (const [written, value] of pairsOf(headers)) {
    const name = written.toLowerCase();
    const earlier = fields.get(name);
    if (name === "set-cookie") {
      cookies.push(value);
      fields.set(name, cookies);
    } else if (typeof earlier === "string" && earlier !== value) {
      fields.set(name, earlier + (name === "cookie" ? "; " : ", ") + value);
    } else fields.set(name, value);
  }
  return Object.fromEntries(fields);
}
