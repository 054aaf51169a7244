import { getPath, isList, isObject, type JsonObject, getOwn, sameJson } from "../../system/json.ts";
import { fieldSchema, type JsonSchema } from "../schema/schema.ts";
import { ApiError } from "./status.ts";

/** RFC 7386. Neither argument is changed. */
export function mergePatch(target: unknown, patch: unknown): unknown {
  if (!isObject(patch)) return patch;
  const merged = new Map(Object.entries(isObject(target) ? target : {}));
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) merged.delete(key);
    else if (value !== undefined) merged.set(key, mergePatch(merged.get(key), value));
  }
  return Object.fromEntries(merged);
}

/** `live` with `desired` laid over it, less what `previous` had and `desired` no longer has. */
export function threeWayMerge(previous: unknown, desired: unknown, live: unknown): unknown {
  if (!isObject(desired) || !isObject(live)) return desired;
  const merged = new Map(Object.entries(live));
  for (const [key, before] of Object.entries(isObject(previous) ? previous : {})) {
    if (getOwn(desired, key) !== undefined) continue;
    // Others may have added keys to a map that the file no longer mentions.
    const rest = isObject(before) ? threeWayMerge(before, {}, merged.get(key)) : undefined;
    if (isObject(rest) && Object.keys(rest).length > 0) merged.set(key, rest);
    else merged.delete(key);
  }
  for (const [key, value] of Object.entries(desired)) {
    if (value !== undefined) {
      merged.set(key, threeWayMerge(getPath(previous, [key]), value, merged.get(key)));
    }
  }
  return Object.fromEntries(merged);
}

/** Kubernetes' strategic merge patch: a merge patch in which the schema says how lists merge. */
export function strategicMergePatch(
  schema: JsonSchema | undefined,
  target: unknown,
  patch: unknown,
): unknown {
  if (isList(patch) && schema?.["x-kubernetes-patch-strategy"] === "merge") {
    return mergeList(schema, isList(target) ? target : [], patch);
  }
  if (!isObject(patch)) return patch;
  const directive = getOwn(patch, "$patch") ?? "merge";
  if (directive === "delete") return undefined;
  if (directive !== "merge" && directive !== "replace") {
    throw new ApiError("BadRequest", `unknown $patch directive ${JSON.stringify(directive)}`);
  }

  const merged = new Map(Object.entries(isObject(target) && directive === "merge" ? target : {}));
  for (const [key, value] of Object.entries(patch)) {
    if (/^\$(patch|retainKeys|setElementOrder\/.*|deleteFromPrimitiveList\/.*)$/.test(key)) {
      continue;
    }
    const next =
      value === null
        ? undefined
        : strategicMergePatch(fieldSchema(schema, key), merged.get(key), value);
    if (next === undefined) merged.delete(key);
    else merged.set(key, next);
  }
  applyDirectives(schema, merged, patch);
  return Object.fromEntries(merged);
}

function applyDirectives(
  schema: JsonSchema | undefined,
  merged: Map<string, unknown>,
  patch: JsonObject,
): void {
  for (const [directive, argument] of Object.entries(patch)) {
    if (!isList(argument)) continue;
    const [name, field = ""] = directive.split("/");
    const items = merged.get(field);
    if (name === "$retainKeys") {
      const retained = new Set(argument);
      for (const key of merged.keys()) if (!retained.has(key)) merged.delete(key);
    } else if (name === "$deleteFromPrimitiveList" && isList(items)) {
      const unwanted = new Set(argument);
      merged.set(
        field,
        items.filter((item) => !unwanted.has(item)),
      );
    } else if (name === "$setElementOrder" && isList(items)) {
      const list = fieldSchema(schema, field);
      const places = new Map(argument.map((item, i) => [identity(list, item), i]));
      const place = (item: unknown): number => places.get(identity(list, item)) ?? places.size;
      merged.set(
        field,
        items.toSorted((a, b) => place(a) - place(b)),
      );
    }
  }
}

function identity(list: JsonSchema | undefined, item: unknown): unknown {
  const key = list?.["x-kubernetes-patch-merge-key"];
  return key === undefined ? item : getPath(item, [key]);
}

function mergeList(schema: JsonSchema, target: unknown[], patch: unknown[]): unknown[] {
  const isReplace = (item: unknown): boolean => sameJson(item, { $patch: "replace" });
  if (patch.some(isReplace)) return patch.filter((item) => !isReplace(item));
  const merged = [...target];
  const places = new Map(
    target.map((item, i) => [identity(schema, item), i] as const).toReversed(),
  );
  for (const item of patch) {
    const id = identity(schema, item);
    if (id === undefined) {
      throw new ApiError(
        "BadRequest",
        `a list item in the patch lacks its merge key "${schema["x-kubernetes-patch-merge-key"]}"`,
      );
    }
    const place = places.get(id) ?? merged.length;
    places.set(id, place);
    merged[place] = strategicMergePatch(schema.items, merged[place], item);
  }
  return merged.filter((item) => item !== undefined);
}
