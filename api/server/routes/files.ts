// The files of a running task or of a Volume, as a tar archive with one entry at its root.

import { pipeline } from "node:stream/promises";
import { collect } from "../../../system/bytes.ts";
import { hasHostAccess, Namespaces } from "../../objects/namespace.ts";
import { hasOldAgent, isNodeReady, Nodes } from "../../objects/node.ts";
import { Tasks } from "../../objects/task.ts";
import { folderOf, type Volume, Volumes } from "../../objects/volume.ts";
import type { FilesCall } from "../../wire/node-calls.ts";
import { ApiError, parseStatus } from "../../wire/status.ts";
import { SYSTEM_USER } from "../access/user.ts";
import type { Handler, Request } from "../request.ts";
import { latest } from "../resources/reads.ts";
import { success } from "../resources/verbs.ts";
import { containerOf, requireHostAccessThroughout } from "./streams.ts";

type Locate = (request: Request) => Promise<{ node: string; of: FilesCall["of"] }>;

function routesFor(locate: Locate): Record<string, Handler> {
  async function open(
    request: Request,
    name: string | undefined,
  ): ReturnType<Request["server"]["hub"]["open"]> {
    const { server, call } = request;
    const path = call.query.get("path") ?? "";
    if (path === "" || `${path}${name}`.includes("\0") || name?.includes("/") || name === "..") {
      throw new ApiError(
        "BadRequest",
        "this route needs a path and, for a write, the name of what is written",
      );
    }
    const { node, of } = await locate(request);
    const agent = server.cache.get(Nodes, { name: node });
    if (agent !== undefined && hasOldAgent(agent)) {
      throw new ApiError("BadRequest", `orchctl on node ${node} is too old to copy files`);
    }
    return server.hub.open(node, { call: "files", of, path, name }, call.scope.signal);
  }
  return {
    get: async (request) => ({
      kind: "bytes",
      type: "application/x-tar",
      content: (await open(request, undefined)).end(),
    }),
    async update(request) {
      const stream = await open(request, request.call.query.get("name") ?? "/");
      await pipeline(request.call.bytes(), stream, { end: false });
      const refusal = await collect(stream.end());
      if (refusal.length > 0) throw parseStatus(refusal, undefined);
      return success({});
    },
  };
}

export const taskFileRoutes = routesFor(async ({ server, call, ref }) => {
  const task = await latest(server, Tasks, ref);
  requireHostAccessThroughout(server, call, task);
  const { phase, nodeName } = task.status;
  if (phase !== "Running" || nodeName === undefined) {
    throw new ApiError("BadRequest", `task ${ref.name} is not running: it is ${phase}`);
  }
  return { node: nodeName, of: { uid: task.metadata.uid, container: containerOf(call, task) } };
});

export const volumeFileRoutes = routesFor(async (request) => {
  const { server, call, ref } = request;
  const volume = await latest(server, Volumes, ref);
  const { nodeName, heldBy } = volume.status;
  if (call.method === "PUT" && heldBy !== undefined) {
    throw new ApiError("Conflict", `volume ${ref.name} is held by ${heldBy}`);
  }
  if (call.method !== "PUT" && nodeName === undefined) {
    throw new ApiError("NotFound", `volume ${ref.name} has not been used, and is empty`);
  }
  const namespace = server.cache.get(Namespaces, { name: ref.namespace ?? "" });
  return {
    node: nodeName ?? (await place(request, volume)),
    of: { folder: folderOf(volume), hasHostAccess: hasHostAccess(namespace) },
  };
});

/** Filling a new Volume decides its node, so that is done only where there is no choice. */
async function place({ server }: Request, volume: Volume): Promise<string> {
  const [node, ...others] = server.cache.list(Nodes);
  if (node === undefined || others.length > 0 || !isNodeReady(node)) {
    throw new ApiError(
      "Conflict",
      `volume ${volume.metadata.name} is on no node yet. Let a task use it first.`,
    );
  }
  const nodeName = node.metadata.name;
  await server.registry.updateStatus(
    Volumes,
    volume.metadata,
    { user: SYSTEM_USER },
    (current) => ({ ...current, status: { nodeName, ...current.status } }),
  );
  return nodeName;
}
