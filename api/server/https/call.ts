import type { IncomingMessage } from "node:http";
import { type Bytes, capped, collect } from "../../../system/bytes.ts";
import { abortable } from "../../../system/lifetime.ts";
import { MAX_OBJECT_BYTES, nestsTooDeeply } from "../../schema/limits.ts";
import { ApiError } from "../../wire/status.ts";
import type { Call } from "../call.ts";

/** Room for an object of the largest size, however its JSON is spaced and escaped. */
const MAX_BODY_BYTES = 3 * MAX_OBJECT_BYTES;

export function callOf(request: IncomingMessage, warnings: string[]): Call {
  const url = request.url ?? "/";
  const mark = url.includes("?") ? url.indexOf("?") : url.length;
  // Leaving early must not close the connection, which still has to carry the refusal.
  const bytes = (): Bytes => request.iterator({ destroyOnReturn: false });
  let body: Promise<unknown> | undefined;
  return {
    method: request.method ?? "GET",
    path: url.slice(0, mark),
    query: new URLSearchParams(url.slice(mark)),
    from: request.socket.remoteAddress ?? "",
    header: (name) =>
      Object.hasOwn(request.headers, name) ? request.headers[name]?.toString() : undefined,
    json: () => (body ??= readJson(request, bytes())),
    bytes,
    warn: (warning) => warnings.push(warning),
    scope: abortable(),
  };
}

async function readJson({ headers }: IncomingMessage, bytes: Bytes): Promise<unknown> {
  checkMediaType(headers["content-type"] ?? "");
  const tooLarge = (): Error =>
    new ApiError(
      "RequestEntityTooLarge",
      "the request is too large: an object has a limit of 1 MiB as JSON",
    );
  if (Number(headers["content-length"]) > MAX_BODY_BYTES) throw tooLarge();
  const text = (await collect(capped(bytes, MAX_BODY_BYTES, tooLarge))).toString();
  if (text === "") return undefined;
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the body, which may be a secret.
    if (error instanceof SyntaxError) {
      throw new ApiError("BadRequest", "the body is not valid JSON");
    }
    throw error;
  }
  if (nestsTooDeeply(value)) {
    throw new ApiError("BadRequest", "the body nests deeper than the limit of 100 levels");
  }
  return value;
}

function checkMediaType(type: string): void {
  const refuse = (message: string): never => {
    throw new ApiError("UnsupportedMediaType", message);
  };
  if (type.includes("apply-patch")) {
    refuse("server-side apply is not supported; apply without --server-side");
  }
  if (type.includes("protobuf")) {
    refuse(
      "protobuf is not supported, only JSON. For `kubectl auth can-i`, use `orchctl auth can-i`. For `kubectl create`, use `orchctl create`, or add `--dry-run=client -o yaml | kubectl apply -f -`.",
    );
  }
  if (/yaml|cbor/.test(type)) refuse("the body must be JSON");
}
