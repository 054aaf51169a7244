// The dashboard's server: it turns the cluster's objects into the views that the page draws.

import { readFile } from "node:fs/promises";
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import { pipeline } from "node:stream/promises";
import type { Client } from "../../api/client/client.ts";
import { followLog } from "../../api/client/logs.ts";
import { ApiError } from "../../api/wire/status.ts";
import { USAGE_PATH } from "../../api/wire/usage.ts";
import { capped, collect } from "../../system/bytes.ts";
import { every, systemClock } from "../../system/clock.ts";
import { messageOf } from "../../system/errors.ts";
import { getOwn } from "../../system/json.ts";
import { scoped, withBackground } from "../../system/lifetime.ts";
import { deliver } from "../../system/streams.ts";
import { Endpoint, PAGE_FILES } from "../protocol.ts";
import { parseRoute } from "../route.ts";
import { performAction } from "./actions.ts";
import { downloadArtifact, searchLogs } from "./downloads.ts";
import { streamFrames } from "./frames.ts";
import { NamespaceCaches } from "./namespace-caches.ts";

const MAX_ACTION_BYTES = 4096;
const TEXT = "text/plain; charset=utf-8";

/** This code runs from dist/chunks. */
const PAGE_FOLDER = new URL("../dashboard/", import.meta.url);
const RECHECK_MS = 500;

const HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  "cross-origin-resource-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cache-control": "no-store",
};

export interface DashboardOptions {
  /** The one that the page opens on. */
  namespace: string;
  auth: DashboardAuth;
  /** Hears of failures that are not the cluster's refusals. */
  onError(error: unknown): void;
}

export interface Visitor {
  /** The same for all requests that have the same rights. */
  id: string;
  client: Client;
}

/** Who may use the dashboard. Each method refuses by throwing an ApiError. */
export interface DashboardAuth {
  /** Whether people sign in and out. */
  readonly isShared: boolean;
  /** Asked of every request, the page's own files included. */
  checkOrigin(headers: IncomingHttpHeaders): void;
  /** Returns the secret that a browser sends from then on. */
  admit(headers: IncomingHttpHeaders): Promise<string>;
  identify(headers: IncomingHttpHeaders): Promise<Visitor>;
  dismiss?(headers: IncomingHttpHeaders): Promise<void>;
}

/** Answers the page's requests. It owns no socket, so any HTTP server can mount it. */
export class DashboardHandler {
  readonly #options: DashboardOptions;
  readonly #caches = new NamespaceCaches();

  constructor(options: DashboardOptions) {
    this.#options = options;
  }

  /** Settles once the response has ended. It never rejects. */
  handle(
    request: IncomingMessage,
    response: ServerResponse,
    signal: AbortSignal,
    onAuthenticated?: () => void,
  ): Promise<void> {
    return scoped(signal, async (scope) => {
      response.once("close", () => scope.abort());
      try {
        const visitor = await this.#letIn(request, response);
        if (visitor === undefined) return;
        onAuthenticated?.();
        await withBackground([(stop) => this.#recheck(request, stop)], scope.signal, (stop) =>
          this.#answer(visitor, request, response, stop),
        );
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

  /** Answers what needs no session, or returns whose the request is. */
  async #letIn(request: IncomingMessage, response: ServerResponse): Promise<Visitor | undefined> {
    const { auth } = this.#options;
    const { method, headers, url = "/" } = request;
    const [path = ""] = url.split("?");
    auth.checkOrigin(headers);
    const asset = method === "GET" ? getOwn(PAGE_FILES, path) : undefined;
    if (asset !== undefined) {
      const content = await readFile(new URL(asset.file, PAGE_FOLDER), "utf8");
      const isMarked = auth.isShared && path === "/";
      begin(response, asset.type).end(
        isMarked ? content.replace("<body", "<body data-shared") : content,
      );
    } else if (method === "POST" && path === Endpoint.session) {
      const secret = await auth.admit(headers);
      begin(response, TEXT).end(secret);
    } else if (method === "DELETE" && path === Endpoint.session && auth.dismiss) {
      await auth.dismiss(headers);
      begin(response, TEXT).end();
    } else return auth.identify(headers);
    return undefined;
  }

  /** An answer that goes on ends when its session does. */
  async #recheck({ headers }: IncomingMessage, signal: AbortSignal): Promise<void> {
    await every(systemClock, RECHECK_MS, signal, async () => {
      await this.#options.auth.identify(headers);
    });
  }

  async #answer(
    visitor: Visitor,
    request: IncomingMessage,
    response: ServerResponse,
    signal: AbortSignal,
  ): Promise<void> {
    const { namespace } = this.#options;
    const { client } = visitor;
    const { pathname, searchParams: query } = new URL(request.url ?? "/", "http://localhost");
    const sendJson = (body: unknown): void =>
      void begin(response, "application/json").end(JSON.stringify(body));
    switch (`${request.method} ${pathname}`) {
      case `GET ${Endpoint.view}`: {
        const route = parseRoute(query.get("route") ?? "");
        begin(response, "application/x-ndjson");
        return this.#caches.use(visitor, route.namespace ?? namespace, (cache) =>
          streamFrames({ client, cache, route }, (line) => deliver(response, line), signal),
        );
      }
      case `GET ${Endpoint.search}`:
        return sendJson(await searchLogs(client, query, signal));
      case `GET ${Endpoint.usage}`:
        return sendJson(
          await client.request({
            method: "GET",
            path: USAGE_PATH,
            query: Object.fromEntries(query),
            signal,
          }),
        );
      case `GET ${Endpoint.artifact}`:
        return downloadArtifact(
          client,
          query,
          (name, content) => {
            response.setHeader(
              "content-disposition",
              `attachment; filename*=UTF-8''${encodeURIComponent(name)}`,
            );
            return pipeline(content, begin(response, "application/octet-stream"));
          },
          signal,
        );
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
          await deliver(response.headersSent ? response : begin(response, TEXT), chunk);
        }
        return void (response.headersSent ? response : begin(response, TEXT)).end();
      }
      case `POST ${Endpoint.action}`:
        return sendJson(await performAction(client, await jsonIn(request)));
      default:
        throw new ApiError("NotFound", "there is nothing at this address");
    }
  }
}

function begin(response: ServerResponse, type: string): ServerResponse {
  return response.writeHead(200, { ...HEADERS, "content-type": type });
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
