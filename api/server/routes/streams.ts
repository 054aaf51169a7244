import { onAbort } from "../../../system/lifetime.ts";
import { hasHostAccess, Namespaces } from "../../objects/namespace.ts";
import { type Task, Tasks } from "../../objects/task.ts";
import { hostAccessOf } from "../../objects/task/rules.ts";
import type { NodeCall, PortCheck } from "../../wire/node-calls.ts";
import { ApiError } from "../../wire/status.ts";
import { type Call, flagOf, json, type Reply } from "../call.ts";
import type { Core } from "../core.ts";
import type { Handler, Request } from "../request.ts";
import { checkHostAccess } from "../resources/admission.ts";
import { latest } from "../resources/reads.ts";

export function containerOf(call: Call, { metadata, spec }: Task): string | undefined {
  const name = call.query.get("container") || undefined;
  const names = [...(spec.initContainers ?? []), ...(spec.sidecars ?? [])].map((each) => each.name);
  if (name === undefined || names.includes(name)) return name;
  // Kubernetes' clients must name a container, and would name the main one after the task.
  if (name === metadata.name || name === "main") return undefined;
  throw new ApiError(
    "BadRequest",
    `task ${metadata.name} has no container "${name}"${names.length > 0 ? `, only ${names.join(", ")}` : ""}`,
  );
}

/** A way into such a task is a way into its node, so it also closes when host access is withdrawn. */
export function requireHostAccessThroughout(core: Core, { scope }: Call, task: Task): void {
  checkHostAccess(core, Tasks, task);
  if (hostAccessOf(task.spec).length === 0) return;
  const review = (): void => {
    if (!hasHostAccess(core.cache.get(Namespaces, { name: task.metadata.namespace ?? "" }))) {
      scope.abort(new ApiError("Forbidden", "the namespace's host access has been withdrawn"));
    }
  };
  const listener = { changed: review, reloaded: review };
  core.cache.listeners.add(listener);
  onAbort(scope.signal, () => core.cache.listeners.delete(listener));
}

async function relay(
  { server, call, ref }: Request,
  callFor: (task: Task) => NodeCall,
): Promise<Reply> {
  const task = await latest(server, Tasks, ref);
  requireHostAccessThroughout(server, call, task);
  const { phase, nodeName } = task.status;
  if (phase !== "Running" || nodeName === undefined) {
    throw new ApiError("BadRequest", `task ${ref.name} is not running: it is ${phase}`);
  }
  if (call.header("upgrade")?.toLowerCase() !== "websocket") {
    throw new ApiError("BadRequest", "this route needs a WebSocket");
  }
  return {
    kind: "relay",
    upstream: await server.hub.open(nodeName, callFor(task), call.scope.signal),
  };
}

export const exec: Handler = (request) =>
  relay(request, (task) => {
    const { call } = request;
    const command = call.query.getAll("command");
    const attaches = (task.spec.stdin || task.spec.tty) && containerOf(call, task) === undefined;
    if (command.length === 0 && !attaches) throw new ApiError("BadRequest", "exec needs a command");
    return {
      call: "exec",
      uid: task.metadata.uid,
      container: containerOf(call, task),
      command,
      stdin: flagOf(call, "stdin"),
      tty: flagOf(call, "tty"),
    };
  });

export const portForward: Handler = (request) =>
  relay(request, (task) => {
    const ports = request.call.query
      .getAll("ports")
      .flatMap((each) => each.split(","))
      .map(Number);
    if (ports.length === 0 || ports.length > 100 || !ports.every(isPort)) {
      throw new ApiError("BadRequest", "ports must be up to 100 port numbers");
    }
    return { call: "portforward", uid: task.metadata.uid, ports };
  });

export const portCheck: Handler = async ({ server, call, ref }) => {
  const { metadata, status } = await latest(server, Tasks, ref);
  const port = Number(call.query.get("port"));
  if (!isPort(port)) throw new ApiError("BadRequest", "port must be a port number");
  if (status.nodeName === undefined) return json({});
  const question = { call: "portcheck", task: metadata.uid, port } as const;
  return json(await server.hub.ask<PortCheck>(status.nodeName, question, call.scope.signal));
};

function isPort(port: number): boolean {
  return Number.isInteger(port) && port > 0 && port < 65_536;
}
