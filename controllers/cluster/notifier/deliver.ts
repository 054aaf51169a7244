import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { type IncomingMessage, request as httpRequest } from "node:http";
import { request as httpsRequest } from "node:https";
import { refInNamespace } from "../../../api/objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../../api/objects/namespace.ts";
import { isWebUrl, type Notifier } from "../../../api/objects/notifier.ts";
import { Secrets, secretValue } from "../../../api/objects/secret.ts";
import { parseTemplate } from "../../../api/objects/task/references.ts";
import { codeOf } from "../../../system/errors.ts";
import { unsafeCast } from "../../../system/json.ts";
import { TimeoutError, withTimeout } from "../../../system/lifetime.ts";
import { isLocalAddress, ownAddresses } from "../../../system/local-addresses.ts";
import type { Context } from "../../loop/context.ts";
import type { Post } from "./formats.ts";

const ANSWER_MS = 10_000;
const MAX_RETRY_AFTER_MS = 3_600_000;
/** The receiver has refused this message, and would again. */
const FINAL_STATUSES = [400, 413, 415, 422];

/** Its message never has the URL in it, which is often the secret. */
export class DeliveryFailed extends Error {
  readonly isFinal: boolean;
  readonly retryAfterMs: number;

  constructor(message: string, { isFinal = false, retryAfterMs = 0 } = {}) {
    super(message);
    this.isFinal = isFinal;
    this.retryAfterMs = retryAfterMs;
  }
}

/** Follows no redirect, which could lead anywhere. */
export async function deliver(
  context: Context,
  notifier: Notifier,
  post: Post,
  signal: AbortSignal,
): Promise<void> {
  const { client, clock } = context;
  const url = await urlOf(context, notifier);
  for (const [name, value] of Object.entries(post.query ?? {})) url.searchParams.set(name, value);
  const mayBeLocal = hasHostAccess(
    await client.get(Namespaces, { name: notifier.metadata.namespace ?? "" }),
  );
  const { statusCode = 0, headers } = await withTimeout(
    { clock, ms: ANSWER_MS, message: "it did not answer in time", signal },
    (bounded) => send(url, post, mayBeLocal, bounded),
  ).catch((error: unknown) => {
    signal.throwIfAborted();
    if (error instanceof DeliveryFailed) throw error;
    throw new DeliveryFailed(
      `the receiver cannot be reached: ${error instanceof TimeoutError ? error.message : (codeOf(error) ?? "its answer is not HTTP")}`,
    );
  });
  if (statusCode >= 200 && statusCode < 300) return;
  throw new DeliveryFailed(`the receiver answered ${statusCode}`, {
    isFinal: FINAL_STATUSES.includes(statusCode),
    retryAfterMs: Math.min(MAX_RETRY_AFTER_MS, 1000 * Number(headers["retry-after"]) || 0),
  });
}

async function urlOf({ client }: Context, notifier: Notifier): Promise<URL> {
  let url = "";
  for (const piece of parseTemplate(notifier.spec.url)) {
    if (typeof piece === "string") url += piece;
    else if (piece.source === "secrets") {
      const value = secretValue(
        await client.find(Secrets, refInNamespace(notifier, piece.name)),
        piece.key,
      );
      if (value === undefined && !piece.optional) {
        throw new DeliveryFailed(`secret ${piece.name} does not exist, or has no key ${piece.key}`);
      }
      url += value?.toString().trim() ?? "";
    }
  }
  if (!isWebUrl(url)) throw new DeliveryFailed("its url does not come to an http or https URL");
  return new URL(url);
}

/** The name is resolved once, so the addresses that are judged are those that are connected to. */
async function send(
  url: URL,
  { type, body }: Post,
  mayBeLocal: boolean,
  signal: AbortSignal,
): Promise<IncomingMessage> {
  const addresses = await lookup(url.hostname.replaceAll(/[[\]]/g, ""), { all: true });
  if (!mayBeLocal && addresses.some(({ address }) => isLocalAddress(address, ownAddresses()))) {
    throw new DeliveryFailed(
      "its url leads to the server's own machine or link, which needs host access",
    );
  }
  const request = (url.protocol === "https:" ? httpsRequest : httpRequest)(url, {
    method: "POST",
    headers: { "content-type": type, "user-agent": "orchctl" },
    agent: false,
    signal,
    lookup: (_, { all }, done) =>
      all ? done(null, addresses) : done(null, addresses[0]?.address ?? "", addresses[0]?.family),
  });
  // Once the status is in, the connection is cut, and what that causes is of no interest.
  request.on("error", () => {});
  const [response] = unsafeCast<[IncomingMessage]>(await once(request.end(body), "response"));
  return response.destroy();
}
