import { type Bytes, capped, offsetOfTail, skip } from "../../../system/bytes.ts";
import { onAbort } from "../../../system/lifetime.ts";
import { hasHostAccess, Namespaces } from "../../objects/namespace.ts";
import { type Task, Tasks } from "../../objects/task.ts";
import { hostAccessOf } from "../../objects/task/rules.ts";
import type { NodeCall } from "../../wire/node-calls.ts";
import { ApiError, isApiError } from "../../wire/status.ts";
import { type Call, countOf, flagOf, type Reply } from "../call.ts";
import type { Core } from "../core.ts";
import type { Handler, Request } from "../request.ts";
import { checkHostAccess } from "../resources/admission.ts";
import { latest } from "../resources/reads.ts";
import { success } from "../resources/verbs.ts";
import type { BlobId } from "../storage/blobs.ts";

/** Agents cut logs well below this. */
const MAX_LOG_BYTES = 64 * 2 ** 20;

function containerOf(call: Call, { metadata, spec }: Task): string | undefined {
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

function logId(task: Task, attempt: number, container: string | undefined): BlobId {
  return {
    ownerUid: task.metadata.uid,
    shelf: "logs",
    name: container === undefined ? String(attempt) : `${attempt}.${container}`,
  };
}

/** Serves the saved log if there is one, and otherwise asks the node. */
export const getLog: Handler = async ({ server, call, ref }) => {
  const task = await latest(server, Tasks, ref);
  const { attempts = 0, history = [], nodeName, phase } = task.status;
  const attempt = countOf(call, "attempt") ?? attempts - Number(flagOf(call, "previous"));
  if (attempt < 1 || attempt > attempts) {
    const why =
      attempts === 0
        ? `has not started: it is ${phase}`
        : `has no attempt ${attempt}: it has had ${attempts}`;
    throw new ApiError("BadRequest", `task ${ref.name} ${why}`);
  }
  const container = containerOf(call, task);
  const tail = countOf(call, "tailLines");
  const id = logId(task, attempt, container);
  const text = (content: Bytes): Reply => ({
    kind: "bytes",
    type: "text/plain; charset=utf-8",
    content,
  });
  const saved = async (): Promise<Reply | undefined> => {
    if ((await server.blobs.size(id)) === undefined) return undefined;
    return text(
      skip(
        server.blobs.read(id),
        tail === undefined ? 0 : await offsetOfTail(server.blobs.read(id), tail),
      ),
    );
  };

  const node =
    history.find((each) => each.attempt === attempt)?.nodeName ??
    (attempt === attempts ? nodeName : undefined);
  const gone = new ApiError(
    "NotFound",
    `the log of attempt ${attempt} of task ${ref.name} is no longer kept`,
  );
  try {
    const reply = await saved();
    if (reply !== undefined) return reply;
    if (node === undefined) throw gone;
    const stream = await server.hub.open(
      node,
      {
        call: "log",
        uid: task.metadata.uid,
        attempt,
        container,
        tail,
        follow: flagOf(call, "follow"),
      },
      call.scope.signal,
    );
    return text(stream.end());
  } catch (error) {
    // The node may have handed it over in the meantime.
    const reply = isApiError(error, "NotFound") ? await saved() : undefined;
    if (reply === undefined) throw error;
    return reply;
  }
};

export const putLog: Handler = async ({ server, call, user, ref }) => {
  const task = await latest(server, Tasks, ref);
  const attempt = countOf(call, "attempt") ?? 0;
  const { attempts, history = [], nodeName } = task.status;
  const ranOn =
    history.find((each) => each.attempt === attempt)?.nodeName ??
    (attempt === attempts ? nodeName : undefined);
  if (
    call.query.get("uid") !== task.metadata.uid ||
    ranOn === undefined ||
    ranOn !== (user.node ?? ranOn)
  ) {
    throw new ApiError("NotFound", `task ${ref.name} has no such attempt on this node`);
  }
  const tooLarge = (): Error =>
    new ApiError("RequestEntityTooLarge", "a saved log has a limit of 64 MiB");
  await server.blobs.put(
    logId(task, attempt, containerOf(call, task)),
    capped(call.bytes(), MAX_LOG_BYTES, tooLarge),
  );
  const oldest = history[0]?.attempt ?? 0;
  for (const name of oldest > 1 ? await server.blobs.list(logId(task, attempt, undefined)) : []) {
    if (Number.parseInt(name, 10) < oldest) {
      await server.blobs.remove({ ...logId(task, attempt, undefined), name });
    }
  }
  return success({});
};

/** A way into such a task is a way into its node, so it also closes when host access is withdrawn. */
function requireHostAccessThroughout(core: Core, { scope }: Call, task: Task): void {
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
    if (
      ports.length === 0 ||
      ports.length > 100 ||
      !ports.every((port) => Number.isInteger(port) && port > 0 && port < 65_536)
    ) {
      throw new ApiError("BadRequest", "ports must be up to 100 port numbers");
    }
    return { call: "portforward", uid: task.metadata.uid, ports };
  });
