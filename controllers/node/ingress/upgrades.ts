import type { IncomingMessage } from "node:http";

/**
 * Node does not read the body of a request that asks for an upgrade. And after one to HTTP/2, a
 * client could ask the task for paths that no rule sends to it.
 */
export function mayUpgrade({ headers }: IncomingMessage): boolean {
  const hasBody =
    headers["transfer-encoding"] !== undefined || Number(headers["content-length"]) > 0;
  return !hasBody && !/\bh2c?\b/i.test(headers.upgrade ?? "");
}

/** A request's head as it would have been without the offer, to be parsed again. */
export function headWithoutUpgrade({
  method,
  url,
  httpVersion,
  rawHeaders,
}: IncomingMessage): Buffer {
  const headers = rawHeaders.flatMap((name, i) =>
    i % 2 === 1 || name.toLowerCase() === "upgrade" ? [] : `${name}: ${rawHeaders[i + 1]}\r\n`,
  );
  return Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${headers.join("")}\r\n`, "latin1");
}
