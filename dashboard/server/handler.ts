// The dashboard's server: it turns the cluster's objects into the views that the page draws.

import { readFile } from "node:fs/promises";
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import { Client } from "../../api/client/client.ts";
import { followLog } from "../../api/client/logs.ts";
import { ApiError } from "../../api/wire/status.ts";
import { capped, collect } from "../../system/bytes.ts";
import { messageOf } from "../../system/errors.ts";
import { getOwn } from "../../system/json.ts";
import { scoped } from "../../system/lifetime.ts";
import { deliver } from "../../system/streams.ts";
import { Endpoint } from "../protocol.ts";
import { parseRoute } from "../route.ts";
import { performAction } from "./actions.ts";
import { streamFrames } from "./frames.ts";
import { NamespaceCaches } from "./namespace-caches.ts";

const MAX_ACTION_BYTES = 4096;
const TEXT = "text/plain; charset=utf-8";

/** This code runs from dist/chunks. */
const PAGE_FOLDER = new URL("../dashboard/", import.meta.url);
const ASSETS: Record<string, { file: string; type: string }> = {
  "GET /": { file: "index.html", type: "text/html; charset=utf-8" },
  "GET /main.js": { file: "main.js", type: "text/javascript" },
  "GET /styles.css": { file: "styles.css", type: "text/css" },
  "GET /icon.svg": { file: "icon.svg", type: "image/svg+xml" },
};

const HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  "cross-origin-resource-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "cache-control": "no-store",
};

export interface DashboardOptions {
  /** Every request is answered with this client's rights. */
  client: Client;
  /** The one that the page opens on. */
  namespace: string;
  auth: DashboardAuth;
  /** Hears of failures that are not the cluster's refusals. */
  onError(error: unknown): void;
}

/** Who may use the dashboard. Each method refuses by throwing an ApiError. */
export interface DashboardAuth {
  /** Asked of every request, the page's own files included. */
  checkOrigin(headers: IncomingHttpHeaders): void;
  /** Returns the secret that a browser sends from then on. */
  admit(headers: IncomingHttpHeaders): string;
  checkSecret(headers: IncomingHttpHeaders): void;
}

/** Answers the page's requests. It owns no socket, so any HTTP server can mount it. */
export class DashboardHandler {
  readonly #options: DashboardOptions;
  readonly #caches: NamespaceCaches;

  constructor(options: DashboardOptions) {
    this.#options = options;
    this.#caches = new NamespaceCaches(options.client);
  }

  /** Settles once the response has ended. It never rejects. */
  handle(request: IncomingMessage, response: ServerResponse, signal: AbortSignal): Promise<void> {
    return scoped(signal, async (scope) => {
      response.once("close", () => scope.abort());
      try {
        await this.#answer(request, response, scope.signal);
      } catch (error) {
        if (scope.signal.aborted) return;
        if (!(error instanceof ApiError)) this.#options.onError(error);
        refuse(response, error);
      }
    });
  }

  /** Ends the watches that it keeps. */
  close(): void {
    this.#caches.close();
  }

  async #answer(
    request: IncomingMessage,
    response: ServerResponse,
    signal: AbortSignal,
  ): Promise<void> {
    const { auth, client, namespace } = this.#options;
    auth.checkOrigin(request.headers);
    const { pathname, searchParams: query } = new URL(request.url ?? "/", "http://localhost");
    const call = `${request.method} ${pathname}`;
    const begin = (type: string): ServerResponse =>
      response.writeHead(200, { ...HEADERS, "content-type": type });

    const asset = getOwn(ASSETS, call);
    if (asset !== undefined) {
      const content = await readFile(new URL(asset.file, PAGE_FOLDER));
      return void begin(asset.type).end(content);
    }
    if (call === `POST ${Endpoint.session}`) {
      const secret = auth.admit(request.headers);
      return void begin(TEXT).end(secret);
    }

    auth.checkSecret(request.headers);
    switch (call) {
      case `GET ${Endpoint.view}`: {
        const route = parseRoute(query.get("route") ?? "");
        begin("application/x-ndjson");
        return this.#caches.use(route.namespace ?? namespace, (cache) =>
          streamFrames({ client, cache, route }, (line) => deliver(response, line), signal),
        );
      }
      case `GET ${Endpoint.log}`: {
        const task = {
          namespace: query.get("namespace") ?? namespace,
          name: query.get("task") ?? "",
        };
        const which = {
          attempt: Number(query.get("attempt")),
          container: query.get("container") ?? undefined,
          tailLines: Number(query.get("tail")),
        };
        // The head waits for the first bytes, so that a refusal can still be told as one.
        for await (const chunk of followLog(client, task, which, signal)) {
          await deliver(response.headersSent ? response : begin(TEXT), chunk);
        }
        return void (response.headersSent ? response : begin(TEXT)).end();
      }
      case `POST ${Endpoint.action}`: {
        const result = await performAction(client, await jsonIn(request));
        return void begin("application/json").end(JSON.stringify(result));
      }
      default:
        throw new ApiError("NotFound", "there is nothing at this address");
    }
  }
}

async function jsonIn(request: IncomingMessage): Promise<unknown> {
  const tooLarge = (): Error => new ApiError("RequestEntityTooLarge", "the request is too large");
  const body = await collect(capped(request, MAX_ACTION_BYTES, tooLarge));
  try {
    return JSON.parse(body.toString());
  } catch (error) {
    throw new ApiError("BadRequest", `the request is not JSON: ${messageOf(error)}`);
  }
}

function refuse(response: ServerResponse, error: unknown): void {
  if (response.headersSent) return void response.destroy();
  response
    .writeHead(error instanceof ApiError ? error.code : 500, { ...HEADERS, "content-type": TEXT })
    .end(messageOf(error));
}
