import { builtIn } from "../objects/built-ins.ts";
import { isKind } from "../objects/definition.ts";
import type { ApiObject } from "../objects/meta.ts";
import { Secrets } from "../objects/secret.ts";
import { Annotation } from "../objects/well-known.ts";
import { MAX_OBJECT_BYTES } from "../schema/limits.ts";
import { mergePatch, threeWayMerge } from "../wire/merge-patch.ts";
import {
  canonicalJson,
  getPath,
  isObject,
  mapValues,
  textAt,
  unsafeCast,
} from "../../system/json.ts";
import type { ValidatedManifest } from "./check.ts";

/** The object to write: `live` with the file laid over it, and the record of that which kubectl keeps too. */
export function merged(
  desired: ValidatedManifest["object"],
  live: ApiObject | undefined,
): ApiObject {
  const object =
    live === undefined
      ? desired
      : threeWayMerge(lastApplied(live), withIssued(desired, live), live);
  const annotated = (record: unknown): ApiObject =>
    unsafeCast<ApiObject>(
      mergePatch(object, {
        metadata: { annotations: { [Annotation.lastApplied]: `${canonicalJson(record)}\n` } },
      }),
    );
  const whole = annotated(desired);
  // The next merge needs only the record's keys, so a large object keeps only those.
  return Buffer.byteLength(JSON.stringify(whole)) < MAX_OBJECT_BYTES / 2
    ? whole
    : annotated(keysOnly(desired));
}

/** An empty TLS Secret only holds the place of a certificate. Emptying it again would order another. */
function withIssued<T extends ValidatedManifest["object"]>(desired: T, live: ApiObject): T {
  const isPlaceholder =
    isKind(Secrets, desired) && desired.data?.["tls.crt"] === "" && desired.data["tls.key"] === "";
  if (!isPlaceholder) return desired;
  const held = (key: string): string => textAt(live, "data", key) ?? "";
  const data = { "tls.crt": held("tls.crt"), "tls.key": held("tls.key") };
  return unsafeCast<T>(mergePatch(desired, { data }));
}

function keysOnly(value: unknown): unknown {
  if (isObject(value)) return mapValues(value, keysOnly);
  return Array.isArray(value) ? [] : "";
}

function lastApplied(live: ApiObject): unknown {
  try {
    const record: unknown = JSON.parse(live.metadata.annotations?.[Annotation.lastApplied] ?? "{}");
    // kubectl records a Secret's stringData as it was written, and the server keeps it under data.
    return builtIn(live.apiVersion, live.kind) === Secrets
      ? mergePatch(record, { data: getPath(record, ["stringData"]) })
      : record;
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    return {};
  }
}
