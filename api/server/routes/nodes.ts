import { getPath, isObject, unsafeCast } from "../../../system/json.ts";
import { Nodes } from "../../objects/node.ts";
import { stopPatch, Tasks } from "../../objects/task.ts";
import { DEFAULT_NAMESPACE } from "../../objects/well-known.ts";
import { mergePatch } from "../../wire/merge-patch.ts";
import type { NodeStats } from "../../wire/node-calls.ts";
import { ApiError } from "../../wire/status.ts";
import { allows } from "../access/authorize.ts";
import { SYSTEM_USER } from "../access/user.ts";
import { json } from "../call.ts";
import type { Handler, Request } from "../request.ts";
import { latest } from "../resources/reads.ts";
import { writerOf } from "../resources/verbs.ts";
import { describeAction } from "../target.ts";

/** Takes an agent's tunnel, and the labels that it was started with. */
export const connectNode: Handler = async ({ server, call, user, ref }) => {
  if (user.node !== ref.name) {
    throw new ApiError("Forbidden", "only a node's own agent may open its tunnel");
  }
  const labels = Object.fromEntries(
    call.query
      .getAll("label")
      .map((pair) =>
        pair.includes("=")
          ? [pair.slice(0, pair.indexOf("=")), pair.slice(pair.indexOf("=") + 1)]
          : [pair, null],
      ),
  );
  await server.registry.update(Nodes, ref, { user: SYSTEM_USER }, (node) =>
    mergePatch(node, { metadata: { labels } }),
  );
  return {
    kind: "tunnel",
    use: (socket) => server.hub.attach(ref.name, socket, call.scope.signal),
  };
};

// The node's own API acts on tasks, so each call needs the caller's right to those tasks.

function may({ server, user }: Request, verb: string, namespace: unknown): boolean {
  return allows(server.cache, user, {
    verb,
    group: "orchctl.dev",
    resource: "tasks",
    namespace: String(namespace),
  });
}

function require(request: Request, verb: string, namespace: string): void {
  if (may(request, verb, namespace)) return;
  throw new ApiError(
    "Forbidden",
    `"${request.user.name}" may not ${describeAction({ verb, resource: "tasks", namespace })}`,
  );
}

function unknownRoute(): ApiError {
  return new ApiError(
    "NotFound",
    "a node answers GET tasks, GET stats, POST tasks and DELETE tasks/NAME",
  );
}

export const nodeProxyRoutes: Record<string, Handler> = {
  async get(request) {
    const { server, call, ref, target } = request;
    const route = target.rest.join("/");
    if (route !== "tasks" && route !== "stats") throw unknownRoute();
    await latest(server, Nodes, ref);
    const answer = await server.hub.ask<unknown>(ref.name, { call: route }, call.scope.signal);
    if (route === "stats") {
      const stats = unsafeCast<NodeStats>(answer);
      return json({
        ...stats,
        tasks: stats.tasks.filter(({ namespace }) => may(request, "list", namespace)),
      });
    }
    const list = unsafeCast<{ items: unknown[] }>(answer);
    return json({
      ...list,
      items: list.items.filter((task) =>
        may(request, "list", getPath(task, ["metadata", "namespace"])),
      ),
    });
  },

  async create(request) {
    const { server, call, user, ref, target } = request;
    if (target.rest.join("/") !== "tasks") throw unknownRoute();
    const body = await call.json();
    if (!isObject(body)) throw new ApiError("BadRequest", "the body must be a Task");
    const given = getPath(body, ["metadata", "namespace"]);
    const namespace =
      typeof given === "string" ? given : (call.query.get("namespace") ?? DEFAULT_NAMESPACE);
    require(request, "create", namespace);
    await latest(server, Nodes, ref);
    return json(
      await server.registry.create(
        Tasks,
        mergePatch(body, { spec: { nodeName: ref.name } }),
        writerOf(call, user),
        namespace,
      ),
      201,
    );
  },

  async delete(request) {
    const { server, call, user, ref, target } = request;
    const [route, name, ...extra] = target.rest;
    if (route !== "tasks" || name === undefined || extra.length > 0) throw unknownRoute();
    const namespace = call.query.get("namespace") ?? DEFAULT_NAMESPACE;
    require(request, "patch", namespace);
    return json(
      await server.registry.update(Tasks, { namespace, name }, writerOf(call, user), (task) => {
        if ((task.status.nodeName ?? task.spec.nodeName) !== ref.name) {
          throw new ApiError("NotFound", `task ${name} is not on node ${ref.name}`);
        }
        return mergePatch(task, stopPatch(task));
      }),
    );
  },
};
