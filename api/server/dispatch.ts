import { bytesOf } from "../../system/bytes.ts";
import { timestamp } from "../../system/clock.ts";
import { messageOf } from "../../system/errors.ts";
import { getPath, getOwn } from "../../system/json.ts";
import { type Kind, OUR_API } from "../objects/definition.ts";
import { CONTENT } from "../objects/image.ts";
import { refOf } from "../objects/meta.ts";
import { Releases } from "../objects/release.ts";
import { CompactedError, FullError, UnavailableError } from "../store/store.ts";
import { LOGS_PATH } from "../wire/log-filter.ts";
import {
  AS_MAKER_HEADER,
  DASHBOARD_LINKS_PATH,
  LEADER_HEADER,
  PUBLIC_HEADER,
} from "../wire/messages.ts";
import { JOIN_PATH, ROUTED_PATH } from "../wire/node-calls.ts";
import { ApiError, NO_SUCH_ROUTE } from "../wire/status.ts";
import { USAGE_PATH } from "../wire/usage.ts";
import type { AuditLog } from "./access/audit.ts";
import { allows } from "./access/authorize.ts";
import { OpenCalls } from "./access/open-calls.ts";
import { assertCredentialIntact, identify, tokenOf } from "./access/tokens.ts";
import { isSuperuser, type User } from "./access/user.ts";
import { type Call, FROM_THIS_PROCESS, json, type Reply } from "./call.ts";
import { PEER_PATH } from "./nodes/peers.ts";
import type { Authorized, Server } from "./request.ts";
import { content } from "./routes/content.ts";
import { convertedKindsFor, refuseConverted } from "./routes/converted-kinds.ts";
import { issueDashboardLink, issueJoinToken, join, reviewAccess } from "./routes/credentials.ts";
import { discover, VERSION_INFO } from "./routes/discovery.ts";
import { mergedLogs } from "./routes/merged-logs.ts";
import { routed } from "./routes/routed.ts";
import { routesOf } from "./routes/table.ts";
import { usage } from "./routes/usage.ts";
import { webhook } from "./routes/webhook.ts";
import { lostWritesError } from "./storage/lost-writes.ts";
import { type Action, describeAction, segmentsOf, type Target, targetOf } from "./target.ts";

type Plain = (request: Authorized) => Promise<Reply>;

/** Routes that are not about a stored kind, by method and path. */
const PLAIN: Record<string, Plain> = {
  "GET /version": async () => json(VERSION_INFO),
  "GET /metrics": async ({ server: { metrics } }) => ({
    kind: "bytes",
    type: metrics.registry.contentType,
    content: bytesOf(await metrics.registry.metrics()),
  }),
  "GET /backup": async ({ server }) => ({
    kind: "bytes",
    type: "application/gzip",
    content: await (await import("./storage/backup.ts")).backUp(server),
  }),
  [`GET ${ROUTED_PATH}`]: routed,
  [`GET ${LOGS_PATH}`]: mergedLogs,
  [`GET ${USAGE_PATH}`]: usage,
  [`POST ${DASHBOARD_LINKS_PATH}`]: issueDashboardLink,
  [`POST ${JOIN_PATH}`]: join,
  "POST /join-tokens": issueJoinToken,
  [`GET ${PEER_PATH}`]: async ({ server, call }) => ({
    kind: "tunnel",
    use: (socket) => server.hub.servePeer(socket, call.scope.signal),
  }),
  [`GET /apis/${OUR_API}/heartbeats`]: async ({ server }) =>
    json({ items: await server.hub.heartbeats() }),
  "POST /apis/authorization.k8s.io/v1/selfsubjectaccessreviews": reviewAccess,
};

const HEALTH_PATHS = /^\/(healthz|livez|readyz)\/?$/;
const READS = new Set(["get", "list", "watch"]);
const WRITES = new Set(["create", "update", "patch", "delete", "deletecollection", "post", "put"]);

/** Takes a call through authentication, authorization, its handler and the audit log. */
export class Dispatcher {
  readonly #server: Server;
  readonly #audit: AuditLog | undefined;
  readonly #open: OpenCalls;

  constructor(server: Server, audit: AuditLog | undefined) {
    this.#server = server;
    this.#audit = audit;
    this.#open = new OpenCalls(server);
  }

  /** `known` is given for callers in this process. Rejects only with an ApiError. */
  async handle(call: Call, known?: User): Promise<Reply> {
    const started = this.#server.clock.now();
    const seen: { user?: User; action: Action } = {
      user: known,
      action: { verb: call.method.toLowerCase(), path: call.path },
    };
    try {
      const reply = await this.#answer(call, seen);
      this.#record(
        call,
        seen,
        started,
        reply.kind === "json" ? reply.status : 200,
        reply.kind === "json" ? reply.body : undefined,
      );
      return reply;
    } catch (error) {
      const refusal = this.refusalFor(error, call);
      this.#record(call, seen, started, refusal.code, { metadata: refusal.subject });
      throw refusal;
    }
  }

  refusalFor(error: unknown, call: Call): ApiError {
    if (error instanceof ApiError) return error;
    if (error instanceof FullError) return new ApiError("InsufficientStorage", error.message);
    if (error instanceof UnavailableError || error instanceof CompactedError) {
      return new ApiError("ServiceUnavailable", error.message);
    }
    if (!call.scope.signal.aborted) {
      this.#server.log.error({ err: error, path: call.path }, "a request failed");
    }
    return new ApiError("InternalError", messageOf(error));
  }

  async #answer(call: Call, seen: { user?: User; action: Action }): Promise<Reply> {
    const server = this.#server;
    const path = call.path.replace(/(?<=.)\/$/, "");
    if (path.startsWith("/hooks/") && call.method === "POST") {
      const [, namespace, ...name] = segmentsOf(path);
      return webhook(server, call, { namespace, name: name.join("/") });
    }
    if (call.header(PUBLIC_HEADER) !== undefined) {
      throw new ApiError("NotFound", "only the dashboard is served here, and webhooks by POST");
    }
    if (HEALTH_PATHS.test(path)) {
      if (path === "/readyz") await server.cache.sync();
      return { kind: "bytes", type: "text/plain", content: bytesOf("ok") };
    }

    const user = await this.#actingAs(call, seen.user ?? (await this.#authenticate(call)));
    seen.user = user;
    call.onAuthenticated?.();
    this.#checkStore(call, user);
    const target = targetOf(call);
    const action = target ?? { ...seen.action, path };
    seen.action = action;
    if (!(await this.#evenAfterSync(() => allows(server.cache, user, action)))) {
      throw new ApiError("Forbidden", `"${user.name}" may not ${describeAction(action)}`);
    }

    const plain = getOwn(PLAIN, `${call.method} ${path}`);
    const reply = await (plain?.({ server, call, user }) ??
      (target ? route({ server, call, user }, target) : describe(server, call, path)));
    // The loss may have come to light while the request caught up with the store.
    this.#checkStore(call, user);
    if (reply.kind !== "json" && (user.token ?? user.node) !== undefined) {
      this.#open.track({ user, action, scope: call.scope });
    }
    return reply;
  }

  async #authenticate(call: Call): Promise<User> {
    const [, credential] = /^Bearer (\S+)$/i.exec(call.header("authorization") ?? "") ?? [];
    if (credential === undefined) {
      throw new ApiError("Unauthorized", "this server needs a credential");
    }
    const user = await this.#evenAfterSync(() => identify(this.#server, credential));
    const type = tokenOf(this.#server, credential)?.spec.type;
    if (type === "Link" || (type === "Session" && call.from !== FROM_THIS_PROCESS)) {
      throw new ApiError("Unauthorized", "this secret is good only for the dashboard");
    }
    if (user !== undefined) return user;
    // An agent that is told that it is unknown stops its tasks, so that is said only when certain.
    if (this.#server.cache.lostWrites) throw lostWritesError(this.#server);
    assertCredentialIntact(this.#server, credential);
    throw new ApiError(
      "Unauthorized",
      "the credential is unknown to this cluster, has expired, or has been revoked",
    );
  }

  async #actingAs(call: Call, user: User): Promise<User> {
    const key = call.header(AS_MAKER_HEADER);
    if (key === undefined) return user;
    if (!isSuperuser(user)) {
      throw new ApiError("Forbidden", `"${user.name}" may not act for a Release`);
    }
    const maker = await this.#evenAfterSync(
      () => this.#server.cache.get(Releases, refOf(key))?.spec.maker,
    );
    if (maker === undefined) throw new ApiError("Forbidden", `release ${key} has been deleted`);
    return maker;
  }

  #checkStore(call: Call, user: User): void {
    if (!this.#server.cache.lostWrites) return;
    const error = lostWritesError(this.#server);
    if (user.node !== undefined || call.header(LEADER_HEADER) !== undefined) throw error;
    call.warn(error.message);
  }

  /** Syncs the cache and retries before denying: another server may have just granted the right. */
  async #evenAfterSync<T>(check: () => T): Promise<T> {
    const first = check();
    if (first) return first;
    await this.#server.cache.sync();
    return check();
  }

  #record(
    call: Call,
    { user, action }: { user?: User; action: Action },
    started: number,
    code: number,
    body: unknown,
  ): void {
    const { clock, metrics } = this.#server;
    const writes = WRITES.has(action.verb);
    metrics.answered(
      writes || READS.has(action.verb) ? action.verb : "other",
      code,
      clock.now() - started,
    );
    const notable =
      (writes && action.resource !== "leases" && !HEALTH_PATHS.test(call.path)) ||
      call.path === "/backup" ||
      code === 401 ||
      code === 403;
    if (!notable) return;
    const name = action.name ?? getPath(body, ["metadata", "name"]);
    this.#audit?.record({
      time: timestamp(clock),
      user: user?.name,
      token: user?.token,
      from: call.from,
      verb: action.verb,
      path: call.path.slice(0, 1000),
      name: typeof name === "string" ? name.slice(0, 300) : undefined,
      dryRun: call.query.has("dryRun") || undefined,
      code,
    });
  }
}

async function route(authorized: Authorized, target: Target): Promise<Reply> {
  const { apiVersion, resource, subresource = "", namespace, name, verb } = target;
  // `kubectl describe node` gives up on any other answer.
  if (apiVersion === "v1" && resource === "pods") {
    throw new ApiError("Forbidden", "orchctl has no Pods: what runs is a Task");
  }
  refuseConverted(target);
  if (apiVersion === CONTENT.apiVersion && resource === CONTENT.plural && subresource === "") {
    return content(authorized, target);
  }
  const definition = await authorized.server.catalog.find(target);
  const handlers = definition && getOwn(routesOf(definition), subresource);
  if (definition === undefined || handlers === undefined || !isValidPath(definition, target)) {
    throw new ApiError("NotFound", NO_SUCH_ROUTE);
  }
  const handler = getOwn(handlers, verb);
  if (handler === undefined || (name === undefined && (verb === "update" || verb === "patch"))) {
    throw new ApiError("MethodNotAllowed", `it is not possible to ${describeAction(target)}`);
  }
  return handler({ ...authorized, target, definition, ref: { namespace, name: name ?? "" } });
}

function isValidPath(kind: Kind, { namespace, verb, subresource = "", rest }: Target): boolean {
  if (rest.length > 0 && !["proxy", "objects", "artifacts"].includes(subresource)) return false;
  if (!kind.namespaced) return namespace === undefined;
  return namespace !== undefined || ["list", "watch", "create"].includes(verb);
}

async function describe(server: Server, call: Call, path: string): Promise<Reply> {
  const document =
    call.method === "GET"
      ? discover([...(await server.catalog.all()), ...convertedKindsFor(call)], path)
      : undefined;
  if (document === undefined) {
    throw new ApiError("NotFound", NO_SUCH_ROUTE);
  }
  return json(document);
}
