import { JSONPatchError, jsonpatch, JSONPointer, jsonpointer, type JSONValue } from "json-p3";
import { getPath, isList, isObject, unsafeCast } from "../../system/json.ts";
import { MAX_OBJECT_BYTES, nestsTooDeeply } from "../schema/limits.ts";
import { ApiError } from "./status.ts";

const MAX_OPERATIONS = 10_000;

/** RFC 6902. Neither argument is changed. */
export function jsonPatch(target: unknown, patch: unknown): unknown {
  if (!isList(patch) || !patch.every(isObject)) {
    throw new ApiError("BadRequest", "a JSON Patch is a list of operations");
  }
  if (patch.length > MAX_OPERATIONS) {
    throw new ApiError("RequestEntityTooLarge", "a JSON Patch has at most 10,000 operations");
  }
  let document = bare(target);
  let copied = 0;
  for (const [i, operation] of patch.entries()) {
    try {
      const { op, from, path } = operation;
      let step: unknown = operation;
      if (op === "copy" && typeof from === "string") {
        // Repeated copies double a document, so they are made here, where they can be counted.
        const value = shallowEnough(new JSONPointer(from).resolve(document));
        copied += JSON.stringify(value).length;
        if (copied > MAX_OBJECT_BYTES) {
          throw new ApiError(
            "RequestEntityTooLarge",
            "the patch copies more than the limit of 1 MiB",
          );
        }
        step = { op: "add", path, value };
      }
      document = jsonpatch.apply([unsafeCast<jsonpatch.OpObject>(bare(step))], document);
    } catch (error) {
      if (!(error instanceof JSONPatchError || error instanceof jsonpointer.JSONPointerError)) {
        throw error;
      }
      throw new ApiError(
        "Invalid",
        `operation ${i} of the patch (${JSON.stringify(getPath(operation, ["op"]))}) failed: ${error.message}`,
      );
    }
  }
  return JSON.parse(JSON.stringify(shallowEnough(document)));
}

function shallowEnough<T>(value: T): T {
  if (nestsTooDeeply(value)) {
    throw new ApiError("BadRequest", "the patch nests deeper than the limit of 100 levels");
  }
  return value;
}

/** A copy whose objects have no prototype, so that `__proto__` is a key like any other. */
function bare(value: unknown): JSONValue {
  return unsafeCast<JSONValue>(
    JSON.parse(JSON.stringify(value), (_, item: unknown): unknown =>
      isObject(item) ? Object.setPrototypeOf(item, null) : item,
    ),
  );
}
