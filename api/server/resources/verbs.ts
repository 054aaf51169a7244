import { getPath, isObject } from "../../../system/json.ts";
import { type Definition, groupOf, OUR_API, type ScalePaths } from "../../objects/definition.ts";
import type { ApiObject } from "../../objects/meta.ts";
import { mergePatch, strategicMergePatch } from "../../wire/merge-patch.ts";
import { LEADER_HEADER, MediaType } from "../../wire/messages.ts";
import { ApiError, ignoreErrors } from "../../wire/status.ts";
import type { User } from "../access/user.ts";
import { bodyOf, type Call, countOf, json, type Reply } from "../call.ts";
import type { Handler, Request } from "../request.ts";
import { type DeleteOptions, deleteOptionsSchema, isReadyForRemoval } from "./deletion.ts";
import { latest, list, selected, watch } from "./reads.ts";
import { inVersion, viewFor } from "./views.ts";
import type { Writer } from "./write.ts";

export function writerOf(call: Call, user: User): Writer {
  const dryRun = call.query.get("dryRun");
  if (dryRun !== null && dryRun !== "All") throw new ApiError("BadRequest", 'dryRun must be "All"');
  const fieldValidation = call.query.get("fieldValidation") || "Warn";
  if (fieldValidation !== "Strict" && fieldValidation !== "Warn" && fieldValidation !== "Ignore") {
    throw new ApiError("BadRequest", "fieldValidation must be Strict, Warn or Ignore");
  }
  return {
    user,
    dryRun: dryRun !== null,
    fieldValidation,
    leader: call.header(LEADER_HEADER),
    warn: (warning) => call.warn(warning),
  };
}

/** Reads a PUT or PATCH as a function from the current object to the wanted one. */
async function changeOf(
  call: Call,
  definition: Definition | undefined,
): Promise<(old: unknown) => unknown> {
  const body = await call.json();
  if (call.method === "PUT") return () => body;
  const type = call.header("content-type")?.split(";")[0]?.trim();
  if (type === MediaType.mergePatch) return (old) => mergePatch(old, body);
  if (type === MediaType.jsonPatch) {
    const { jsonPatch } = await import("../../wire/json-patch.ts");
    return (old) => jsonPatch(old, body);
  }
  const strategic =
    definition === undefined || !(definition.custom || definition.apiVersion === OUR_API);
  if (type === MediaType.strategicPatch && strategic) {
    return (old) => strategicMergePatch(definition?.schema, old, body);
  }
  const types = [
    MediaType.jsonPatch,
    MediaType.mergePatch,
    ...(strategic ? [MediaType.strategicPatch] : []),
  ];
  throw new ApiError(
    "UnsupportedMediaType",
    `a patch to this kind must be one of ${types.join(", ")}; with kubectl, pass --type merge`,
  );
}

const get: Handler = async ({ server, call, definition, ref }) =>
  json(
    viewFor(call, definition, () => server.clock.date()).one(await latest(server, definition, ref)),
  );

const create: Handler = async ({ server, call, user, definition, target }) => {
  if (target.name !== undefined || (definition.namespaced && target.namespace === undefined)) {
    throw new ApiError(
      "MethodNotAllowed",
      `to create ${definition.plural}, POST to their collection${definition.namespaced ? " in a namespace" : ""}`,
    );
  }
  return json(
    await server.registry.create(
      definition,
      await call.json(),
      writerOf(call, user),
      target.namespace,
    ),
    201,
  );
};

function updating(method: "update" | "updateStatus"): Handler {
  return async ({ server, call, user, definition, ref }) => {
    const change = await changeOf(call, definition);
    return json(
      await server.registry[method](definition, ref, writerOf(call, user), (old) =>
        change(inVersion(definition, old)),
      ),
    );
  };
}

async function deletionOf({
  call,
  user,
}: Request): Promise<{ writer: Writer; options: DeleteOptions }> {
  const policy = call.query.get("propagationPolicy") ?? undefined;
  const body = await call.json();
  const given = {
    propagationPolicy: policy,
    gracePeriodSeconds: countOf(call, "gracePeriodSeconds"),
    ...(isObject(body) ? body : {}),
  };
  const options: DeleteOptions = await bodyOf(
    { ...call, json: async () => given },
    deleteOptionsSchema,
  );
  const writer = writerOf(call, user);
  return {
    options,
    writer: { ...writer, dryRun: writer.dryRun === true || Boolean(options.dryRun?.length) },
  };
}

const remove: Handler = async (request) => {
  const { server, definition, ref } = request;
  const { writer, options } = await deletionOf(request);
  if (await server.registry.deleteDamaged(definition, ref, writer)) {
    return success({ name: ref.name });
  }
  const last = await server.registry.delete(definition, ref, writer, options);
  if (!isReadyForRemoval(definition, last)) return json(last);
  return success({
    name: ref.name,
    group: groupOf(definition.apiVersion),
    kind: definition.plural,
    uid: last.metadata.uid,
  });
};

const removeAll: Handler = async (request) => {
  const { server, definition, target } = request;
  const { writer, options } = await deletionOf(request);
  await server.cache.sync();
  for (const { metadata } of selected(server, definition, target)) {
    await ignoreErrors(["NotFound"], server.registry.delete(definition, metadata, writer, options));
  }
  return success({});
};

export function success(details: object): Reply {
  return json({ kind: "Status", apiVersion: "v1", metadata: {}, status: "Success", details });
}

function scaleOf(object: ApiObject, paths: ScalePaths): object {
  const at = (path: string | undefined): unknown =>
    path === undefined ? undefined : getPath(object, path.split(".").slice(1));
  const { name, namespace, uid, resourceVersion, creationTimestamp } = object.metadata;
  return {
    apiVersion: "autoscaling/v1",
    kind: "Scale",
    metadata: { name, namespace, uid, resourceVersion, creationTimestamp },
    spec: { replicas: at(paths.specReplicasPath) ?? 0 },
    status: { replicas: at(paths.statusReplicasPath) ?? 0, selector: at(paths.labelSelectorPath) },
  };
}

function scaling(paths: ScalePaths): Record<string, Handler> {
  const write: Handler = async ({ server, call, user, definition, ref }) => {
    const change = await changeOf(call, undefined);
    const updated = await server.registry.update(definition, ref, writerOf(call, user), (old) => {
      const scale = change(scaleOf(old, paths));
      const replicas = getPath(scale, ["spec", "replicas"]) ?? 0;
      if (typeof replicas !== "number" || !Number.isInteger(replicas) || replicas < 0) {
        throw new ApiError("Invalid", "spec.replicas must be a whole number, 0 or more");
      }
      const patch = paths.specReplicasPath
        .split(".")
        .slice(1)
        .reduceRight<unknown>((inner, key) => ({ [key]: inner }), replicas);
      return mergePatch(mergePatch(old, patch), {
        metadata: { resourceVersion: getPath(scale, ["metadata", "resourceVersion"]) },
      });
    });
    return json(scaleOf(updated, paths));
  };
  return {
    get: async ({ server, definition, ref }) =>
      json(scaleOf(await latest(server, definition, ref), paths)),
    update: write,
    patch: write,
  };
}

const READS: Record<string, Handler> = {
  get,
  list: ({ server, call, definition, target }) => list(server, call, definition, target),
  watch: ({ server, call, definition, target }) => watch(server, call, definition, target),
};
const SERVER_MADE = { ...READS, delete: remove, deletecollection: removeAll };
const ALL = { ...SERVER_MADE, create, update: updating("update"), patch: updating("update") };
const STATUS = { get, update: updating("updateStatus"), patch: updating("updateStatus") };

/** The handlers that any kind gets from its definition, by subresource and then by verb. */
export function genericRoutes(definition: Definition): Record<string, Record<string, Handler>> {
  return {
    "": definition.serverMade ? SERVER_MADE : ALL,
    ...(definition.hasStatus ? { status: STATUS } : {}),
    ...(definition.scale ? { scale: scaling(definition.scale) } : {}),
  };
}
