import { type Bytes, capped, collect } from "../../../system/bytes.ts";
import { getOwn } from "../../../system/json.ts";
import { type ApiObject, refInNamespace, controllerOf } from "../../objects/meta.ts";
import { Pipelines } from "../../objects/pipeline.ts";
import { Runs } from "../../objects/run.ts";
import { isService, siblingName, type Task, Tasks } from "../../objects/task.ts";
import { artifactsWantedBy, referencesOf } from "../../objects/task/accessors.ts";
import { formatReference, type Reference } from "../../objects/task/references.ts";
import { MAX_ARTIFACT_BYTES, MAX_OUTPUT_BYTES } from "../../schema/limits.ts";
import { DATA_KEY } from "../../schema/scalars.ts";
import type { TaskInputs } from "../../wire/node-calls.ts";
import { ApiError } from "../../wire/status.ts";
import { type Call, json, type Reply } from "../call.ts";
import type { Handler, Request, Server } from "../request.ts";
import { latest } from "../resources/reads.ts";
import { success } from "../resources/verbs.ts";
import type { BlobId } from "../storage/blobs.ts";

/** An archive's headers come on top of its files. */
const ARCHIVE_ALLOWANCE = 16 * 2 ** 20;

async function blobIdOf(
  { server, definition, ref, target }: Request,
  shelf: BlobId["shelf"],
): Promise<BlobId> {
  const name = target.rest.join("/");
  if (!DATA_KEY.allows(name) || name.length > 200) {
    throw new ApiError(
      "BadRequest",
      `"${name}" must be at most 200 letters, digits, "-", "_" and "."`,
    );
  }
  return { ownerUid: (await latest(server, definition, ref)).metadata.uid, shelf, name };
}

function bounded(call: Call, what: string, allowance: number): Bytes {
  const tooLarge = (): Error =>
    new ApiError("RequestEntityTooLarge", `${what} has a limit of 1 GiB`);
  if (Number(call.header("content-length")) > MAX_ARTIFACT_BYTES + allowance) throw tooLarge();
  return capped(call.bytes(), MAX_ARTIFACT_BYTES + allowance, tooLarge);
}

async function download(request: Request, id: BlobId): Promise<Reply> {
  const { server, definition, ref } = request;
  if ((await server.blobs.size(id)) === undefined) {
    throw new ApiError(
      "NotFound",
      `${definition.singular} ${ref.name} has no "${id.name}" among its ${id.shelf}`,
    );
  }
  return { kind: "bytes", type: "application/octet-stream", content: server.blobs.read(id) };
}

export const getArtifact: Handler = async (request) =>
  download(request, await blobIdOf(request, "artifacts"));

export const putArtifact: Handler = async (request) => {
  const { server, call, ref } = request;
  const id = await blobIdOf(request, "artifacts");
  if (!server.cache.get(Tasks, ref)?.spec.artifacts?.some(({ name }) => name === id.name)) {
    throw new ApiError("NotFound", `task ${ref.name} declares no artifact "${id.name}"`);
  }
  return json(await server.blobs.put(id, bounded(call, "an artifact", ARCHIVE_ALLOWANCE)));
};

export const objectRoutes: Record<string, Handler> = {
  async get(request) {
    const { server, definition, ref, target } = request;
    if (target.rest.length > 0) return download(request, await blobIdOf(request, "objects"));
    const shelf = {
      ownerUid: (await latest(server, definition, ref)).metadata.uid,
      shelf: "objects",
    } as const;
    const entries = await server.blobs.list(shelf);
    return json({ items: entries.map(({ name, size }) => ({ key: name, size })) });
  },
  update: async (request) =>
    json(
      await request.server.blobs.put(
        await blobIdOf(request, "objects"),
        bounded(request.call, "an object", 0),
      ),
    ),
  async delete(request) {
    const id = await blobIdOf(request, "objects");
    await download(request, id);
    await request.server.blobs.remove(id);
    return success({ name: id.name });
  },
};

/** The outputs, objects and artifacts that a task names, so that its node need not read their owners. */
export const getInputs: Handler = async ({ server, ref }) => {
  const task = await latest(server, Tasks, ref);
  const inputs: TaskInputs = { values: {}, artifacts: {} };
  for (const reference of referencesOf(task.spec)) {
    const value = await valueOf(server, task, reference);
    if (value !== undefined) inputs.values[formatReference(reference)] = value;
  }
  for (const { from, name } of artifactsWantedBy(task.spec)) {
    const saved = server.cache
      .get(Tasks, refInNamespace(task, siblingName(task, from)))
      ?.status.artifacts?.find((each) => each.name === name);
    if (saved !== undefined) inputs.artifacts[`${from}/${name}`] = saved;
  }
  return json(inputs);
};

async function valueOf(
  { cache, blobs }: Server,
  task: Task,
  reference: Reference,
): Promise<string | undefined> {
  if (reference.source === "tasks") {
    const other = cache.get(Tasks, refInNamespace(task, siblingName(task, reference.step)));
    // A service writes no outputs, and a process has no other way to find one.
    if (other !== undefined && isService(other) && reference.key === "address") {
      return other.status.address;
    }
    return getOwn(other?.status.outputs, reference.key);
  }
  if (reference.source !== "objects") return undefined;
  const run = cache.get(Runs, refInNamespace(task, controllerOf(task)?.name ?? ""));
  const scopes: (ApiObject | undefined)[] = [
    run,
    run && cache.get(Pipelines, refInNamespace(task, run.spec.pipeline)),
  ];
  for (const owner of scopes.filter((each) => each !== undefined)) {
    const id = { ownerUid: owner.metadata.uid, shelf: "objects", name: reference.key } as const;
    const size = await blobs.size(id);
    if (size === undefined) continue;
    if (size > MAX_OUTPUT_BYTES) {
      throw new ApiError(
        "Invalid",
        `${formatReference(reference)} is over the limit of 64 KiB for a variable`,
      );
    }
    return (await collect(blobs.read(id))).toString();
  }
  return undefined;
}

/** For a plan's task. It holds the cluster's keys, so only a server's own node gets it, which has them already. */
export const getClusterBackup: Handler = async ({ server, user, ref }) => {
  const task = await latest(server, Tasks, ref);
  const isOwnNode = user.node !== undefined && user.token === undefined;
  if (!isOwnNode || task.spec.job?.backup?.cluster !== true) {
    throw new ApiError("Forbidden", "only a server's own node may back the cluster up for a plan");
  }
  const { backUp } = await import("../storage/backup.ts");
  return { kind: "bytes", type: "application/gzip", content: await backUp(server) };
};
